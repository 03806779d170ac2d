"""The command line: ``cmrmodels fit``, ``cmrmodels compare`` and ``cmrmodels rates``."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cmrmodels._cli._arguments import FLAGS, parse
from cmrmodels._cli._run import run
from cmrmodels.exceptions import CMRError

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 1, 130, 141
# What stands here for the functions that the library's messages recommend.
_FUNCTIONS = {
    "read_recoveries()": "the family BandRecovery reads recoveries",
    "read_histories()": "the families of live encounters read histories",
    "read_fates()": "the families LiveDead, KnownFate and NestSurvival read fates",
    "read_counts()": "the family NMixture reads counts",
    "from_records()": "--rank genus reads fossil occurrences",
    "{'periods'": "the periods are --periods",
    "context=": "there is no context=",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Whatever goes wrong is one message on standard error."""
    try:
        args = parse(sys.argv[1:] if argv is None else list(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = run(args)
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
    hints = [f"{name}= is {FLAGS[name]}" for name in named]
    pairs = ", ".join(hints + [hint for name, hint in _FUNCTIONS.items() if name in message])
    return f"{message} (Here {pairs}.)" if pairs else message
