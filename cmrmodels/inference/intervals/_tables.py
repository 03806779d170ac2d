"""The intervals in the tables of a fit: Wald's or the profile likelihood's, row by row."""

from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, check_alpha, check_choice, listing
from cmrmodels.core.model import (
    APPROXIMATE,
    NEITHER,
    PROFILE,
    WALD,
    Results,
    Target,
    estimate,
    fit_of,
    labelled,
    likelihood_of,
    target_of,
)
from cmrmodels.exceptions import ModelError
from cmrmodels.inference.intervals._envelope import envelope, representatives
from cmrmodels.inference.intervals._profile import Profiler, profile_coefficients, profile_variances
from cmrmodels.inference.intervals._rows import linearised, profile_rows, with_chance
from cmrmodels.inference.intervals._rule import needs_profile

# So many distinct rows are each profiled, or as many as the model has coefficients. Over a mask each costs far more.
_MOST_ROWS, _MOST_IN_SPACE = 50, 3
# The error of the logarithm of a standard deviation from about a dozen levels. Beyond it, its profile is skewed.
_SKEWED = 0.2


def check_interval(interval: Any) -> None:
    if interval is not None:
        check_choice("interval", interval, ["wald", "profile"])


def with_intervals(results: Results, target: Target, alpha: float, interval: str | None) -> pd.DataFrame:
    """The table of `Results.predict` or `Results.derived`."""
    check_interval(interval)
    table = fit_of(results).report(target, alpha)
    wanted = rows_to_profile(results, target, table, interval)
    return with_profiles(results, target, table, wanted, alpha)


def variance_intervals(results: Results, alpha: float) -> pd.DataFrame:
    """`Fit.variance_table`, with profile intervals where the error is large or the estimate is on a boundary."""
    table = fit_of(results).variance_table(alpha)
    is_sd = table.index.str.startswith("sd(")
    error = table["se"] / np.where(is_sd, table["estimate"], 1 - table["estimate"] ** 2)
    wanted = (table["estimable"] & ~(error <= _SKEWED) & results.converged).to_numpy()
    of_levels, left = wanted & table.index.isin(likelihood_of(results.model).effects.names), wanted
    with np.errstate(all="ignore"):
        if of_levels.any() and (restricted := _restricted(results)) is not None:
            own = fit_of(restricted).variance_table(alpha)
            rows = of_levels & own["estimable"].to_numpy()
            lower, upper = profile_variances(Profiler(restricted, alpha), own[rows]).T
            table.loc[rows, "lower"] = np.minimum(lower, table["estimate"][rows])
            table.loc[rows, "upper"], left = np.maximum(upper, table["estimate"][rows]), wanted & ~rows
        if left.any():
            table.loc[left, ["lower", "upper"]] = profile_variances(Profiler(results, alpha), table[left])
    return labelled(table, np.select([wanted, table["se"] > 0], [PROFILE, WALD], NEITHER))


def _restricted(results: Results) -> Results | None:
    """The REML fit, if there is one. With few levels the plain likelihood's profile of a variance lies too low."""
    fit = fit_of(results)
    if results.reml or fit.estimate.variances is None:
        return results
    try:
        found = estimate(fit.likelihood, fit.z, reml=True)
    except ModelError:
        return None
    return Results(results.model, found, results.c_hat) if found.converged else None


def rows_to_profile(results: Results, target: Target, table: pd.DataFrame, interval: str | None) -> Array:
    """Which rows of a table with Wald intervals are to have profile intervals instead."""
    fit, se = fit_of(results), table["se"].to_numpy()
    varying = table["estimable"].to_numpy() & (se != 0)
    if interval == "profile":
        _check_maximum(results)
        return varying
    if interval == "wald" or not can_profile(results) or not varying.any():
        return np.zeros(len(table), bool)
    if target.whole and fit.estimate.variances is None:
        # Most of the doubt about one site's number is that of its own counts, which no profile has.
        return varying & np.isnan(se)
    if fit.estimate.variances is not None:
        # Wald's intervals allow for not knowing the variances, and a profile less well. It serves for boundaries.
        rows = np.flatnonzero(wanted := varying & np.isnan(se))
        if len(rows):
            wanted[rows] = ~linearised(target, fit.z, rows)[1][:, fit.likelihood.coordinates.random].any(axis=1)
        return wanted
    with np.errstate(all="ignore"):
        return varying & needs_profile(fit, target, se)


def can_profile(results: Results) -> bool:
    """Whether a fit gets profile intervals unasked."""
    return results.converged and not results.reml


def with_profiles(
    results: Results,
    target: Target,
    table: pd.DataFrame,
    wanted: Array,
    alpha: float,
    n_jobs: int = 1,
    most: int | None = None,
) -> pd.DataFrame:
    """A table with Wald intervals, with profile intervals in the `wanted` rows. Up to `most` of them are exact."""
    kinds = np.where((table["se"].to_numpy() > 0), WALD, NEITHER)
    if wanted.any():
        most = most or max(
            _MOST_ROWS if likelihood_of(results.model).data.geometry is None else _MOST_IN_SPACE, len(fit_of(results).z)
        )
        with np.errstate(all="ignore"):
            (lower, upper), exact = _ends(Profiler(results, alpha), target, table, wanted, n_jobs, most)
        table = table.assign(
            lower=np.where(wanted, lower, table["lower"]), upper=np.where(wanted, upper, table["upper"])
        )
        kinds[wanted] = np.where(exact, PROFILE, APPROXIMATE)[wanted]
    return labelled(table, kinds)


def _ends(
    profiler: Profiler, target: Target, table: pd.DataFrame, wanted: Array, n_jobs: int, most: int
) -> tuple[Array, Array]:
    """The ends of at least the wanted rows, and which of them are exact."""
    estimate, se, held = (table[name].to_numpy() for name in ("estimate", "se", "estimable"))
    ends, exact, rows = np.full((2, len(table)), np.nan), np.zeros(len(table), bool), np.flatnonzero(wanted)
    distinct, same_as = _distinct(profiler, target, rows)
    chosen = distinct if len(distinct) <= most else representatives(profiler, target, distinct, np.isnan(se), most)
    own, found = profile_rows(profiler, target, chosen, se, held, n_jobs)
    if len(chosen) < len(distinct):
        points = [end.z for pair in found for end in pair]
        ends = envelope(profiler, target, chosen, points, table[["lower", "upper"]].to_numpy().T)
    ends[:, chosen], exact[chosen] = own, True
    if np.ndim(variance := target.extra_variance(profiler.fit.z)):
        variances = np.array([variance, variance])
        for row, pair in zip(chosen, found, strict=True):
            variances[:, row] = [np.asarray(target.extra_variance(profiler.embed @ end.z))[row] for end in pair]
        ends[:, distinct] = with_chance(profiler, target, distinct, ends[:, distinct], variances[:, distinct])
    ends[:, rows], exact[rows] = ends[:, same_as], exact[same_as]
    # An estimate on a boundary is shown as exactly that, while the fit stops just short of it.
    return np.where(held, [np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)], ends), exact


def _distinct(profiler: Profiler, target: Target, rows: Array) -> tuple[Array, Array]:
    """One of the rows for each function of the parameters among them, and for each row the one that it repeats."""
    z = profiler.embed @ profiler.inside
    # Two functions that agree at points with nothing special about them are the same.
    points = z + np.random.default_rng(0).normal(0, 0.05, (2, len(z)))
    keys = [target.values(points[0])[rows], target.values(points[1])[rows]]
    keys.append(np.broadcast_to(target.extra_variance(z), len(target.table))[rows])
    _, first, group = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    return np.sort(rows[first]), rows[first][group.ravel()]


def _check_maximum(results: Results) -> None:
    if not results.converged:
        raise ModelError("This fit is not at its maximum, so it has no profile. Try fit(restarts=50).")


def profile(
    results: Results, name: Any = None, newdata: Any = None, *, alpha: float = 0.05, n_jobs: int = 1
) -> pd.DataFrame:
    """The table of `Results.profile`."""
    check_alpha(alpha)
    _check_maximum(results)
    target = target_of(likelihood_of(results.model), name, newdata) if isinstance(name, str) else None
    if target is None:
        if newdata is not None:
            raise ModelError(f"newdata goes with the name of a parameter: {listing(results.model.formulas)}.")
        return profile_coefficients(results, Profiler(results, alpha), name, n_jobs)
    with np.errstate(all="ignore"):
        by_chance = np.any(target.extra_variance(fit_of(results).z) > 0)
    if by_chance:
        full = name == "N" and any(parameter.name == "N" for parameter in results.model.parameters)
        raise ModelError(
            f"{name!r} depends on which units happened to be seen, and not on the parameters alone, so it has no "
            f"profile. For an interval that allows for both, use derived({name!r}, interval='profile') or "
            f"bootstrap().derived({name!r})" + (", or name N in the formula for the full likelihood." if full else ".")
        )
    table = fit_of(results).report(target, alpha)
    wanted = rows_to_profile(results, target, table, "profile")
    return with_profiles(results, target, table, wanted, alpha, n_jobs, len(table))
