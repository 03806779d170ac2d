"""The command line: ``cmrmodels fit`` and ``cmrmodels compare``."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cmrmodels._cli._arguments import FLAGS, parser
from cmrmodels.exceptions import CMRError

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever goes wrong is one message on standard error."""
    try:
        args = parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Imported only now, so that --help does not wait for SciPy.
            status: int = importlib.import_module("cmrmodels._cli._run").run(args)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes again on its way out, which would fail with a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except Exception as error:
        if args.traceback:
            raise
        print(f"cmrmodels: error: {_explain(error)}", file=sys.stderr)
        return BAD_INPUT


def _explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename and error.strerror else str(error)
    if isinstance(error, CMRError):
        return _with_flags(str(error))
    if isinstance(error, MemoryError):
        return "There is not enough memory for this model."
    return f"{type(error).__name__}: {error}. This is a fault in cmrmodels. Run again with --traceback to report it."


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"cmrmodels: warning: {_with_flags(str(message))}", file=sys.stderr)


def _with_flags(message: str) -> str:
    """The library's messages name keywords, such as ``groups=``. Say what they are called here."""
    named = dict.fromkeys(name for name in re.findall(r"\b(\w+)=", message) if name in FLAGS)
    pairs = ", ".join(f"{name}= is {FLAGS[name]}" for name in named)
    return f"{message} (Here {pairs}.)" if pairs else message
