"""``python -m cmrmodels`` is the same as the command ``cmrmodels``."""

import sys

from cmrmodels._cli import main

if __name__ == "__main__":
    sys.exit(main())
