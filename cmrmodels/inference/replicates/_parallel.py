"""Long work: many independent tasks on joblib, with a progress bar where somebody is watching."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

from cmrmodels.exceptions import CMRError, ModelError

# Every chunk carries the data with it, so there are just enough of them to even out the load and move the bar.
_CHUNKS_PER_WORKER = 8
# Work that is done sooner shows no bar.
_QUIET_SECONDS = 0.5


@dataclass(frozen=True)
class Failure:
    """Stands in for the value of a task that could not be done."""

    reason: str


def is_watched() -> bool:
    """Whether a person would see a progress bar; in a log file it is noise."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def check_count(argument: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{argument} must be a whole number of at least {least}, got {value!r}.")


def attempt(task: Callable[..., Any], *arguments: Any) -> Any:
    """The task's value, or a `Failure`. Errors that point to a bug are left to propagate."""
    try:
        return task(*arguments)
    except CMRError as error:
        return Failure(str(error))
    except np.linalg.LinAlgError as error:
        return Failure(f"The linear algebra broke down: {error}.")


def run_tasks(task: Callable[[Any], Any], items: Sequence[Any], *, n_jobs: int, label: str) -> list[Any]:
    """For each item, in order, ``task(item)`` or a `Failure`."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ModelError(f"n_jobs must be the number of workers, or -1 for all of them; got {n_jobs!r}.")
    if n_jobs == 1 or len(items) < 2:
        chunks = ([attempt(task, item)] for item in items)
    else:
        size = -(-len(items) // (max(joblib.effective_n_jobs(int(n_jobs)), 1) * _CHUNKS_PER_WORKER))
        calls = (joblib.delayed(_run_chunk)(task, items[at : at + size]) for at in range(0, len(items), size))
        chunks = joblib.Parallel(int(n_jobs), batch_size=1, return_as="generator")(calls)
    if not is_watched():
        return [value for chunk in chunks for value in chunk]
    values: list[Any] = []
    with progress_bar(len(items), label, delay=_QUIET_SECONDS, leave=False) as bar:
        for chunk in chunks:
            bar.update(len(chunk))
            values += chunk
    return values


def progress_bar(total: int, label: str, **options: Any) -> Any:
    with warnings.catch_warnings():
        # In a notebook without widgets the import warns, although the bar that it falls back on serves as well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(total=total, desc=label, smoothing=0.05, **options)


def _run_chunk(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [attempt(task, item) for item in items]
