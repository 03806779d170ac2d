"""The No-U-Turn sampler for any log density: seeding, parallel chains, progress and warnings.

This is the only module that talks to nutpie and ArviZ. It knows nothing about any model.
"""

import contextlib
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

from cmrmodels._util import Array, Seed, check_alpha, import_extra, listing
from cmrmodels.exceptions import ConvergenceWarning, ModelError
from cmrmodels.inference.replicates import progress_bar

Density = Callable[[Array], tuple[float, Array]]

MAX_R_HAT = 1.02
_MIN_EFFECTIVE_DRAWS = 400

# nutpie's names for the statistics that we keep, and the names that ArviZ's functions look for.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Chains:
    """What the sampler returns: `draws` is chains x draws x dimension, and each statistic is chains x draws."""

    draws: Array
    statistics: dict[str, Array]

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    def to_arviz(
        self,
        posterior: Mapping[str, Array] | None = None,
        *,
        coords: Mapping[str, Sequence[Any]] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        **groups: Mapping[str, Array],
    ) -> Any:
        """ArviZ data of named arrays (the raw draws by default), with groups such as `log_likelihood`."""
        with warnings.catch_warnings():
            # ArviZ takes a very short run for a transposed array.
            warnings.filterwarnings("ignore", "More chains")
            return _extra("arviz").from_dict(
                posterior={"x": self.draws} if posterior is None else dict(posterior),
                sample_stats=self.statistics,
                coords={name: list(labels) for name, labels in (coords or {}).items()},
                dims={name: list(axes) for name, axes in (dims or {}).items()},
                **groups,
            )


def _extra(module: str) -> ModuleType:
    with warnings.catch_warnings():
        # ArviZ announces its next major version on import, which the extra's version bound keeps out.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return import_extra(module, "bayes")


def check_settings(*, draws: int, tune: int, chains: int, target_accept: float, n_jobs: int) -> None:
    """Refuse settings that cannot work, and a missing extra, before any time is spent."""
    for name, value, least in [("draws", draws, 4), ("tune", tune, 20), ("chains", chains, 1)]:
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise ModelError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    if not isinstance(target_accept, float | np.floating) or not 0 < target_accept < 1:
        raise ModelError(f"target_accept must lie between 0 and 1, such as 0.95; got {target_accept!r}.")
    if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
        raise ModelError(f"n_jobs must be a number of processes, or -1 for every core; got {n_jobs!r}.")
    _extra("nutpie")


def nuts(
    density: Density,
    dimension: int,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: Seed = None,
    start: Array | None = None,
    jitter: float | Array = 1.0,
    target_accept: float = 0.8,
    n_jobs: int = -1,
    progress: bool | None = None,
    label: str = "Sampling",
) -> Chains:
    """Draw from a density on all of R^dimension.

    `density(x)` returns the log density, up to a constant, and its gradient; a value that is not finite rejects the
    point. Each chain starts uniformly within `jitter` of `start` (zero by default). Chains run in separate processes,
    because a Python density holds the interpreter's lock, and each has its own seed, so `n_jobs` never changes the
    draws. `progress=None` shows a bar on a terminal or in a notebook. Nothing is diagnosed here: pass the quantities
    that the user will read to `diagnose` and `warn_if_unreliable`.
    """
    check_settings(draws=draws, tune=tune, chains=chains, target_accept=target_accept, n_jobs=n_jobs)
    centre = np.zeros(dimension) if start is None else np.asarray(start, dtype=float)
    rng = np.random.default_rng(seed)
    starts = [_starting_point(density, centre, jitter, rng) for _ in range(chains)]
    seeds = rng.integers(2**63, size=chains).tolist()
    settings = {"draws": int(draws), "tune": int(tune), "target_accept": float(target_accept)}
    workers = min(chains, joblib.effective_n_jobs(n_jobs))
    show = _is_watched() if progress is None else progress
    with _watched(label, chains * (draws + tune)) if show else contextlib.nullcontext() as tally:
        runs = joblib.Parallel(n_jobs=workers, backend="loky")(
            joblib.delayed(_run_chain)(density, point, chain_seed, settings, tally and tally / str(chain))
            for chain, (point, chain_seed) in enumerate(zip(starts, seeds, strict=True))
        )
    return Chains(
        np.concatenate([run.draws for run in runs]),
        {name: np.concatenate([run.statistics[name] for run in runs]) for name in runs[0].statistics},
    )


def _evaluate(density: Density, x: Array) -> tuple[float, Array]:
    # Early trajectories fly far out, where overflow only means that the point is to be rejected.
    with np.errstate(all="ignore"):
        value, gradient = density(x)
        if np.isfinite(value + gradient.sum()):
            return float(value), np.ascontiguousarray(gradient, dtype=float)
    return -np.inf, np.zeros(len(x))


def _starting_point(density: Density, centre: Array, jitter: float | Array, rng: np.random.Generator) -> Array:
    for shrink in 0.8 ** np.arange(50):
        point = centre + shrink * jitter * rng.uniform(-1, 1, len(centre))
        value, gradient = _evaluate(density, point)
        # nutpie takes its first scales from the gradient, and refuses a zero in it.
        if np.isfinite(value) and gradient.all():
            return point
    raise ModelError(
        "The sampler found no starting point at which the log density is finite and depends on every parameter. "
        "Check that each parameter has a prior, and that the priors allow values that could have produced the data."
    )


def _run_chain(density: Density, start: Array, seed: int, settings: dict[str, Any], tally: Path | None) -> Chains:
    nutpie = _extra("nutpie")
    failures: list[Exception] = []

    def logp(x: Array) -> tuple[float, Array]:
        # An exception would become a panic in nutpie, so the chain runs out on rejections and it is raised afterwards.
        if not failures:
            try:
                return _evaluate(density, x)
            except Exception as error:
                failures.append(error)
        return -np.inf, np.zeros(len(x))

    def record(x: Array) -> dict[str, Array]:
        if tally is not None:
            with tally.open("ab") as file:
                file.write(b".")
        return {"x": np.array(x)}

    model = _extra("nutpie.compiled_pyfunc").from_pyfunc(
        len(start),
        lambda: logp,
        lambda *_: record,
        [np.dtype("float64")],
        [start.shape],
        ["x"],
        make_initial_point_fn=lambda _: np.array(start),
    )
    sampler = nutpie.sample(
        model, chains=1, cores=1, seed=seed, progress_bar=False, save_warmup=False, blocking=False, **settings
    )
    try:
        # nutpie's own blocking call answers an interrupt with a shortened chain, which would pass for a whole one.
        trace = sampler.wait()
    except BaseException:
        with contextlib.suppress(Exception):
            sampler.cancel()
        if not failures:
            raise
    if failures:
        raise failures[0]
    statistics = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATISTICS.items()}
    return Chains(trace.posterior["x"].to_numpy(), statistics)


def _is_watched() -> bool:
    """Whether a person would see a progress bar; in a log file it is noise."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def _watched(label: str, total: int) -> Iterator[Path]:
    """One bar for all processes: each chain adds a byte for each draw to its own file in the folder yielded."""
    done = threading.Event()
    with tempfile.TemporaryDirectory() as name, progress_bar(total, label, unit="draw") as bar:

        def refresh() -> None:
            bar.update(sum(file.stat().st_size for file in Path(name).iterdir()) - bar.n)

        def watch() -> None:
            while not done.wait(0.25):
                refresh()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield Path(name)
        finally:
            done.set()
            watcher.join()
            refresh()


def describe(values: Array, alpha: float) -> dict[str, Array]:
    """The mean and the equal-tailed interval of each quantity of a chains x draws x quantities array."""
    check_alpha(alpha)
    lower, upper = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=(0, 1))
    return {"estimate": values.mean(axis=(0, 1)), "lower": lower, "upper": upper}


def problems(chains: Chains, diagnostics: pd.DataFrame, on_divergences: str = "") -> list[str]:
    """The reasons not to trust a run, each with its remedy, and with what else the model knows `on_divergences`."""
    found = []
    if chains.divergences:
        found.append(
            f"{chains.divergences} of {chains.statistics['diverging'].size} draws diverged, so part of the posterior "
            "may have been missed. Sample again with a higher target_accept, such as 0.99, or with narrower priors."
            + f" {on_divergences}".rstrip()
        )
    if len(chains.draws) == 1:
        found.append("R-hat cannot be computed from one chain. Sample again with chains=4.")
    high = diagnostics["r_hat"][diagnostics["r_hat"] > MAX_R_HAT].sort_values(ascending=False)
    if len(high):
        found.append(
            f"The chains disagree: R-hat is above {MAX_R_HAT} for {listing(high.index, 3, quote=False)}, and reaches "
            f"{high.iloc[0]:.3f}. Sample again with larger draws and tune."
        )
    few = diagnostics["ess_bulk"][diagnostics["ess_bulk"] < _MIN_EFFECTIVE_DRAWS].sort_values()
    if len(few):
        found.append(
            f"There are fewer than {_MIN_EFFECTIVE_DRAWS} effective draws of {listing(few.index, 3, quote=False)}, and "
            f"as few as {few.iloc[0]:.0f}. Sample again with larger draws."
        )
    return found


def warn_if_unreliable(chains: Chains, diagnostics: pd.DataFrame) -> None:
    """Warn of each problem, at the line that called the model's `sample`."""
    for message in problems(chains, diagnostics):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
