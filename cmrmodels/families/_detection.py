"""What the two spatial families share: detection that falls off with distance, and where the centres are."""

from collections.abc import Iterator
from types import MappingProxyType
from typing import Any

import numpy as np

from cmrmodels.extend import (
    Array,
    CaptureHistories,
    DataError,
    FormulaError,
    Geometry,
    Model,
    Parameter,
    Quantity,
    SufficientStatistics,
    Theta,
    Values,
    gather,
    log_sum_cells,
    over_cells,
    stack,
    sum_cells,
    value_of,
)
from cmrmodels.families._hazards import PASTS, exposure

# In place of a probability of 0, such as that of a cell outside one season's mask, whose logarithm has no derivatives.
NEXT_TO_NONE = 1e-60


def _at_detectors(name: str, meaning: str, **options: Any) -> Parameter:
    pasts: dict[str, Any] = {"recapture": name + PASTS[1], "seen_here": name + PASTS[2]}
    return Parameter(name, meaning, axes=("occasion", "detector"), history=False, **pasts, **options)


G0 = _at_detectors("g0", "detection at the centre", start=0.1, detection=True, one_of="height")
LAMBDA0 = _at_detectors("lambda0", "hazard at the centre", kind="positive", start=0.1, detection=True, one_of="height")
SIGMA = _at_detectors("sigma", "scale of detection", kind="positive", start=1)


def by_column(values: Values, pool: Array) -> Values:
    """From one number for each season and distinct pool, in one axis, to seasons × columns."""
    return gather(values, np.arange(len(values)).reshape(-1, pool.max() + 1)[:, pool])


def even_shares(geometry: Geometry) -> Array:
    """Seasons × cells: the share of each season's mask that is in each cell."""
    return np.maximum(geometry.area / geometry.area.sum(axis=1, keepdims=True), NEXT_TO_NONE)


def in_regions(shares: Values, geometry: Geometry, pool: Array) -> Values:
    """From (seasons × distinct pools) × cells, the sums over each region as seasons × regions × columns."""
    sums = stack([sum_cells(shares * inside) for inside in geometry.regions])
    return gather(sums, np.arange(value_of(sums).size).reshape(len(sums), -1, pool.max() + 1).swapaxes(0, 1)[..., pool])


def draw_cells(weights: Array, rng: np.random.Generator) -> Array:
    """One for each row of units × cells."""
    running = weights.cumsum(axis=1)
    return (running < rng.random((len(weights), 1)) * running[:, -1:]).sum(axis=1)


class SpatialModel(Model):
    """A subclass says where the units are, in `shares`, and where each one that was detected is, in `log_centres`."""

    conditional_on = "seen"
    tabulated = True
    choices = MappingProxyType({"detection": ("halfnormal", "exponential", "hazard_halfnormal", "hazard_exponential")})
    axes = MappingProxyType({"coordinate": ["x", "y"]})

    def shares(self, theta: Theta, data: SufficientStatistics) -> Values:
        """(Seasons × distinct pools) × cells: the share of the population that has its centre there."""
        raise NotImplementedError

    def log_centres(self, theta: Theta, data: SufficientStatistics) -> Values:
        """Histories × cells: the log-probability of the history with the centre there, up to a constant."""
        raise NotImplementedError

    @property
    def quantities(self) -> Any:  # type: ignore[override]
        total: dict[str, Any] = {"axes": ("season",), "scale": "log", "kind": "total", "regional": True}
        return {
            "D": Quantity(self.density, **total),
            "N": Quantity(self.abundance, **total),
            "effective_area": Quantity(self.effective_area, axes=("season",), scale="log"),
            "centre": Quantity(
                lambda *given: self.centre(*given)[0],
                axes=("unit", "coordinate"),
                scale="identity",
                kind="unit",
                variance=lambda *given: self.centre(*given)[1],
            ),
        }

    def abundance(self, theta: Theta, data: SufficientStatistics, size: Values) -> Values:
        return size[:, None] * in_regions(self.shares(theta, data), data.geometry, theta.distinct()[1])

    def density(self, theta: Theta, data: SufficientStatistics, size: Values) -> Values:
        return self.abundance(theta, data, size) / (data.geometry.area @ data.geometry.regions.T)[..., None]

    def effective_area(self, theta: Theta, data: SufficientStatistics) -> Values:
        """The area of each cell, weighted by the chance of detecting a unit whose centre is there."""
        pool = theta.distinct()[1]
        area = data.geometry.area.repeat(pool.max() + 1, axis=0)
        return by_column(sum_cells(area * -np.expm1(-exposure(theta, data, self.power))), pool)

    def centre(self, theta: Theta, data: SufficientStatistics) -> tuple[Values, Values]:
        """Its mean and its variance, as coordinates × histories."""
        logs, geometry = self.log_centres(theta, data), data.geometry
        posterior = np.exp(logs - over_cells(log_sum_cells(logs), logs.shape[1]))
        # From the likeliest cell, so that the date line is no edge.
        origin = geometry.points[value_of(logs).argmax(axis=1)].T
        away = geometry.points.T[:, None] - origin[..., None]
        away = (away + 180) % 360 - 180 if geometry.degrees else away
        mean = stack([sum_cells(posterior * own) for own in away])
        variance = (value_of(posterior) * away**2).sum(axis=2) - value_of(mean) ** 2
        return origin + mean, variance + geometry.side_in_coordinates**2 / 12

    def parameter_table(self, named: list[str]) -> tuple[Parameter, ...]:
        if (detection := self.choice("detection")) is None:
            return self.parameters
        own, other = ("lambda0", "g0") if detection.startswith("hazard") else ("g0", "lambda0")
        if other in named:
            twin = detection.removeprefix("hazard_") if other == "g0" else f"hazard_{detection}"
            raise FormulaError(f"detection={detection!r} has {own}, and no {other}. For that, pass detection={twin!r}.")
        return tuple(parameter for parameter in self.parameters if parameter.name != other)

    @property
    def power(self) -> int:
        """The shape is exp(−(d/σ)^power / power)."""
        return 1 if str(self.choice("detection")).endswith("exponential") else 2

    def check_data(self, sample: CaptureHistories, chosen: list[str], fixed: list[str]) -> None:
        if "sigma" not in fixed and not sample.geometry.spread(sample.places, sample.season):
            raise DataError(
                "No unit was detected at a second place within a season, so sigma cannot be estimated, and without it "
                "neither can density. If you know sigma from elsewhere, pass fixed={'sigma': ...}."
            )

    def typical_values(self, sample: CaptureHistories, freq: Array) -> dict[str, float]:
        geometry = sample.geometry
        spread = geometry.spread(sample.places, sample.season) or geometry.distances.min(axis=0).max() / 4
        sigma = max(1.15 * spread, geometry.spacing / 2) / (1 if self.power == 2 else 1.7)
        shape = np.exp(-((geometry.distances / sigma) ** self.power) / self.power)
        effort = np.add.reduceat(geometry.usage, [own.start for own in sample.seasons]) @ shape
        units, detections = (sample.by_season(sample.seen) @ freq).sum(), freq @ sample.count.sum(axis=0)
        # The height at which a unit that is detected is detected as often as these were.
        heights = np.geomspace(1e-3, 30, 25) / effort.max()
        areas = np.array([np.sum(geometry.area * -np.expm1(-own * effort)) for own in heights])
        each = heights * np.sum(geometry.area * effort) / areas
        height = np.interp(max(detections / units, 1.05), each, heights)
        density = units / np.interp(height, heights, areas)
        return {
            "sigma": sigma,
            "lambda0": height,
            "g0": min(height, 0.8),
            "D": density,
            "move": max(spread, geometry.spacing),
        }

    def statistics(self, sample: CaptureHistories) -> dict[str, Any]:
        gone = sample.removed & (sample.occasion > sample.last)
        at_risk = sample.by_season(sample.seen)[sample.season] & ~gone
        return {
            "places": sample.places,
            "at_risk": at_risk,
            "seen_before": sample.seen_before,
            "removed": sample.removed,
        }

    def table_sizes(self, sample: CaptureHistories) -> tuple[int, int]:
        detectors, cells = sample.geometry.distances.shape
        return (detectors + len(sample.seasons)) * cells, cells * (4 if self.seasonal else 1)

    def mask_needs(self, theta: Theta) -> tuple[float, float]:
        sigma = np.concatenate([theta["sigma" + past].ravel() for past in PASTS if "sigma" + past in theta])
        low, high = np.quantile(sigma, [0.05, 0.95])
        return (0.6 * low, 4 * high) if self.power == 2 else (0.8 * low, 9 * high)

    def summary_notes(self, sample: CaptureHistories) -> Iterator[str]:
        geometry, (length, area) = sample.geometry, sample.geometry.units
        side, whole = (float(f"{own:.3g}") for own in (geometry.spacing, geometry.area.max(axis=0).sum()))
        shape = "half-normal" if self.power == 2 else "exponential"
        yield (
            f"The {'probability' if 'g0' in self.formulas else 'hazard'} of detection is {shape} in distance. Lengths "
            f"are in {length}, and densities per {area}. The mask has {len(geometry.points):,} cells of "
            f"{side:,.12g} {length}, and covers {whole:,.12g} {area}."
        )
        if self.formulas.get("D", "1") != "1":
            yield "derived('D') is the mean density over the mask, and predict('D') is that at given covariates."
        if geometry.detector == "single":
            yield (
                "The single-catch traps were fitted as multi-catch. Unless most traps were full that hardly biases "
                "density or sigma, but detection at the centre comes out too low."
            )
