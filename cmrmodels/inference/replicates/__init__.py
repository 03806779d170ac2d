"""Many refits: their random numbers, their workers and their starting points."""

from cmrmodels.inference.replicates._parallel import Failure, attempt, check_count, progress_bar, run_tasks
from cmrmodels.inference.replicates._replicates import (
    NOT_CONVERGED,
    Streams,
    commonest,
    interior,
    refit,
    run_replicates,
)

__all__ = [
    "NOT_CONVERGED",
    "Failure",
    "Streams",
    "attempt",
    "check_count",
    "commonest",
    "interior",
    "progress_bar",
    "refit",
    "run_replicates",
    "run_tasks",
]
