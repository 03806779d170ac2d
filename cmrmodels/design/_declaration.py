"""What a family declares, and whether some data suit it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cmrmodels._util import plain
from cmrmodels.data import WITH_DEATHS, Contents, DataKind
from cmrmodels.design._parameter import Parameter
from cmrmodels.design._windows import Condition
from cmrmodels.exceptions import DataError

_CLASSES = {
    "recoveries": "Recoveries",
    "counts": "Counts",
    "fates": "Fates.from_ld",
    "known fates": "Fates.from_ld",
    "nests": "Fates.from_nests",
    "finds": "paleo.Finds",
    "ranges": "paleo.Finds",
    "places": "Captures",
    "places by season": "Captures",
}
_HINTS = {
    "places": " To leave out the places pass data.histories(), and to use them fit Spatial or SpatialJollySeber.",
    "finds": " Only BirthDeath takes finds. Pass the histories that bin_occurrences() returns, and not their .finds.",
    "ranges": " First and last appearances say nothing of the bins between, which it needs. Fit BirthDeath to them, or "
    "BandRecovery to Recoveries.from_ranges().",
}


@dataclass(frozen=True)
class Declaration:
    """What a family declares, as far as the design depends on it."""

    name: str
    parameters: Sequence[Parameter]
    axes: Mapping[str, Any]
    conditional_on: Condition
    seasonal: bool
    data_kinds: Sequence[DataKind]

    def lacking(self, data: Contents) -> list[str]:
        """The built-in variables that none of its parameters can use."""
        follows = self.conditional_on == "first"
        has = dict.fromkeys(["age", "Age", "cohort", "Cohort"], follows) | {
            "seen": follows or any(parameter.recapture for parameter in self.parameters),
            "season": data.season_of is not None,
            "duration": self.seasonal or follows or any(parameter.span != "all" for parameter in self.parameters),
        }
        # A nest's age does not start when it is found, so its data bring their own.
        has |= dict.fromkeys(["age", "Age"] * (data.kind == "nests"), False)
        return [name for name, found in has.items() if not found]


def axis_tables(family: Declaration, data: Contents) -> dict[str, pd.DataFrame]:
    """A table of levels and their covariates for each named axis."""
    tables = {} if data.states is None else {"state": data.states}
    if data.geometry is not None:
        tables |= {"detector": data.geometry.detectors, "cell": data.geometry.mask}
    for name, levels in family.axes.items():
        is_table = isinstance(levels, pd.DataFrame)
        tables[name] = tables[levels] if isinstance(levels, str) else levels if is_table else pd.DataFrame(index=levels)
    if "state" in tables:
        tables.setdefault("to", tables["state"].add_prefix("to_"))
    return tables


def check_data(family: Declaration, data: Contents) -> None:
    name = family.name
    if data.kind not in family.data_kinds:
        *wanted, given = (_CLASSES.get(kind, "Histories") for kind in (*family.data_kinds, data.kind))
        if given not in wanted:
            hint = " For presence alone pass data.presence(), and for abundance use NMixture." * (given == "Counts")
            hint += _HINTS.get(data.kind, "")
            if wanted[0] == "Counts" and data.kind == "detections":
                raise DataError(
                    f"{name} needs cmr.Counts, but got Histories. For abundance from those use RoyleNichols."
                )
            raise DataError(f"{name} needs cmr.{wanted[0]}, but got {given}.{hint * ('Histories' in wanted)}")
        if data.kind == "places by season":
            raise DataError(
                f"These captures come from Spatial, which parts a unit's seasons. {name} needs the original."
            )
        data.need_whole_histories(name, fractions=True)
        if data.kind == "states":
            raise DataError(f"{name} has no states, but these histories do. Use Multistate, or write each state as 1.")
        raise DataError(f"{name} needs histories with states. List those in cmr.Histories(table, states=[...]).")
    if data.living is not None and not data.census and "finds" not in family.data_kinds:
        raise DataError(
            f"These data say which taxa are living, but {name} cannot use that here. BirthDeath, CJS, Pradel and "
            "JollySeber can, without seasons. To do without it, pass cmr.paleo.add_living(data, None)."
        )
    seasons = 0 if data.season_labels is None else len(data.season_labels)
    if family.seasonal and seasons < 2 and data.geometry is not None:
        raise DataError(f"{name} needs at least two seasons, in a column 'season' of the records. For one use Spatial.")
    if family.seasonal and seasons < 2:
        raise DataError(f"{name} needs at least two seasons. Pass seasons=, with the label of each occasion's season.")
    in_time = any(parameter.span != "all" for parameter in family.parameters)
    if not family.seasonal and data.geometry is None and seasons > (0 if in_time else 1):
        raise DataError(
            f"{name} does not take seasons. Use RobustDesign or DynamicOccupancy, keep one season with "
            "subset(), or merge each season into one occasion with pool_occasions()."
        )
    if in_time and data.n_occasions < 2 and data.kind not in WITH_DEATHS:
        raise DataError(f"{name} needs at least two occasions, but the histories have one.")
    if family.conditional_on is not None and (unseen := ~data.ever_seen).any():
        raise DataError(
            f"row {plain(data.units.index[unseen.argmax()])!r} was never seen ({unseen.sum():,} such "
            f"rows in all), but {name} is a model of units that were. Leave them out with "
            "data.subset(drop_unseen=True)."
        )
    if family.conditional_on is None and data.removed.any():
        row = plain(data.units.index[data.removed.argmax()])
        raise DataError(
            f"row {row!r} has a negative frequency, but {name} has no removals. Mark later visits with '.'."
        )
