"""From a table of fossil occurrences to encounter histories."""

import os
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, check_choice, listing, suggest, warn
from cmrmodels.data import (
    PRESENT,
    as_pandas,
    contents,
    finds_of,
    with_contents,
)
from cmrmodels.exceptions import DataError
from cmrmodels.io import read_pbdb
from cmrmodels.paleo import _assign, _finds, _living, _names, _notes, _regions
from cmrmodels.paleo._binned import BinnedHistories, BinningReport, with_binning
from cmrmodels.paleo._bins import among, check_direction, find_column, numbered_bins, own_bins
from cmrmodels.paleo._covariates import taxon_covariates
from cmrmodels.paleo._timescale import ICS_VERSION, LEVELS, timescale, window, with_whole_holocene

MAX_CELLS = 500_000_000
_PLACEHOLDER = "placeholder or informal name"
_SPANNING = {"contained": "age range not within one bin", "name": "intervals not within one bin"}


def bin_occurrences(
    occurrences: Any,
    *,
    rank: str = "genus",
    bins: Any = None,
    rule: str = "auto",
    by: str | None = None,
    oldest: Any = None,
    youngest: Any = None,
    covariates: Any = None,
    uncertain: str = "keep",
    trace_taxa: str = "keep",
    form_taxa: str = "keep",
    living: Any = None,
    states: str | None = None,
    several: str = "majority",
) -> BinnedHistories:
    """Turn fossil occurrences into a history for each taxon, with time bins for occasions.

    A `DataWarning` gives the report if any occurrence is left out. It is also in ``.report`` of the result.

    Parameters
    ----------
    occurrences : DataFrame or path
        A row for each occurrence, with the Paleobiology Database's column names: ``early_interval`` and
        ``late_interval``, or ``max_ma`` and ``min_ma``, or all four. The ages may also be ``max_age`` and
        ``min_age``, in Ma. A path is read with `read_pbdb`.
    rank : str
        The column that names the taxa. Without such a column, ``"genus"`` and ``"species"`` are taken from
        ``accepted_name``. Subgenera and subspecies are lumped, and ``indet.`` and placeholder names are left out.
    bins : str, DataFrame or sequence, optional
        ``"stage"`` (the default), ``"epoch"``, ``"period"`` or ``"era"`` of the ICS chart, from the oldest to the
        youngest that has an occurrence. The Holocene is one stage if any find is dated no closer. Or bins of your own,
        which are all kept: a table with ``max_ma``, ``min_ma`` and a ``name``, whose other columns join ``time_data``,
        or the ages of the boundaries.
    rule : {"auto", "name", "contained", "majority", "midpoint"}
        ``"name"`` takes the occurrences whose interval names lie in one bin. The next three use only the table's ages,
        and take the bin that holds all of the range, more than half of it, or its midpoint. ``"auto"`` goes by name
        where that decides and otherwise by majority, with the chart's ages for the names that it knows. With it,
        `BirthDeath` gets an occurrence that spans several bins as a find from any of them: see ``.finds``.
    by : str, optional
        A column that already holds each occurrence's bin, instead of a rule. Without `bins`, it holds the names of
        stages, or numbers that rise with time. With it, `bins` may be a list of labels, oldest first.
    oldest, youngest : str or float, optional
        The first and last bins: each a bin's label, a name of the chart, or an age in Ma.
    covariates : list or mapping, optional
        The columns to carry over to the taxa. By default, all that are constant within every taxon. A mapping gives
        each one's summary: ``"constant"``, ``"mode"``, ``"mean"``, ``"median"``, ``"min"`` or ``"max"``.
    uncertain : {"keep", "drop"}
        What to do where ``cf.``, ``aff.``, ``?`` or quotation marks put the name in doubt at this rank.
    trace_taxa, form_taxa : {"keep", "drop"}
        What to do with trace fossils and with form taxa, which have ``I`` and ``F`` in the column ``flags``.
    living : list of names, str, booleans or False, optional
        Which taxa are alive today, as for `add_living`. A column, such as ``is_extant``, or booleans without names are
        those of the occurrences, and a taxon is alive if any of its own says so. If any is, the chart's bins go on to
        the present.
    states : str, optional
        A column, such as a region or a habitat, that gives the state of each encounter, for `Multistate`.
    several : {"majority", "widespread", "unknown", "raise"}
        The state of a taxon that has several in one bin: that of most of its occurrences, and unknown on a tie; the
        further state ``"widespread"``; unknown; or an error. The report counts them.

    Returns
    -------
    BinnedHistories
        Oldest bin first, empty bins included, with the distances between midpoints as intervals. ``time_data`` has
        ``max_ma``, ``min_ma``, ``mid_ma``, ``length_myr``, ``n_occurrences`` and, if it can be counted,
        ``n_collections``. The taxa's names are the row labels of ``unit_data``, and its column named after `rank`.

    Examples
    --------
    >>> import pandas as pd, cmrmodels as cmr
    >>> occurrences = pd.DataFrame(
    ...     {"genus": ["Favia", "Favia", "Porites"], "early_interval": ["Danian", "Late Thanetian", "Danian"]}
    ... )
    >>> data = cmr.paleo.bin_occurrences(occurrences)
    >>> data.ch.tolist(), data.times.tolist()
    (['101', '100'], ['Danian', 'Selandian', 'Thanetian'])
    """
    check_choice("rule", rule, _assign.RULES)
    for name, choice in {"uncertain": uncertain, "trace_taxa": trace_taxa, "form_taxa": form_taxa}.items():
        check_choice(name, choice, ["keep", "drop"])
    occurrences = as_table(occurrences)
    taxa = _names.find_taxa(occurrences, str(rank))
    column = None if by is None else bin_column(occurrences, by, rule)
    alive = None if living is None else _living.living_taxa(living, occurrences, taxa)
    to_present = alive is not None and bool(np.nansum(alive))
    scale, described, trim, assigned = bins_and_places(occurrences, bins, rule, column, to_present)

    position, wanted = assigned.position, window(scale, oldest, youngest)
    beyond = (position >= 0) & ((position < wanted.start) | (position >= wanted.stop))
    flagged = _flags(occurrences)
    by_name = {
        "superseded by a later identification": flagged["R"],
        "trace taxon": flagged["I"] & (trace_taxa == "drop"),
        "form taxon": flagged["F"] & (form_taxa == "drop"),
        f"not identified to {rank}": taxa.codes == _names.UNIDENTIFIED,
        _PLACEHOLDER: taxa.codes == _names.PLACEHOLDER,
        "uncertain name": taxa.doubtful & (uncertain == "drop"),
    }
    tests = by_name | {
        "no age or interval": position == _assign.UNDATED,
        "interval name not known": position == _assign.UNKNOWN,
        _SPANNING.get("name" if by else rule, "no bin holds most of the age range"): position == _assign.SPANNING,
        "outside the bins": (position == _assign.OUTSIDE) | beyond,
    }
    reason = np.full(len(position), -1, np.int8)
    for number, failed in reversed(list(enumerate(tests.values()))):
        reason[failed] = number
    rows = np.flatnonzero(reason < 0)
    method = f"{rank} from {taxa.source!r}, {described}, " + (f"by {by!r}" if by else f"rule {rule!r}")
    reasons, examples = _dropped(occurrences, reason, list(tests), len(by_name), taxa.source, column)
    if not len(rows):
        raise DataError(f"No occurrence is left.\n{BinningReport(method, len(reason), reasons, (), examples)}")

    at, codes = position[rows], taxa.codes[rows]
    start = int(at.min()) if trim and oldest is None else wanted.start
    stop = int(at.max()) + 1 if trim and youngest is None and not to_present else wanted.stop
    scale, at = scale.iloc[start:stop], at - start
    present = np.bincount(codes, minlength=len(taxa.names)) > 0
    taxon = (present.cumsum() - 1)[codes]
    names = [name for name, kept in zip(taxa.names, present, strict=True) if kept]
    counts = _count(taxon, at, names, scale)
    skip = {taxa.source, rank, None if column is None else column.name}
    traits, trait_notes = taxon_covariates(occurrences, rows, taxon, names, covariates, skip)
    collection = (
        None if (found := find_column(occurrences, "collection_no")) is None else pd.factorize(occurrences[found])[0]
    )
    data = BinnedHistories(
        counts.to_numpy() > 0,
        times=counts.columns,
        unit_data=pd.DataFrame({rank: counts.index} | traits, index=counts.index),
        time_data=_time_data(scale, at, None if collection is None else collection[rows]),
        intervals=-np.diff(scale["mid_ma"]) if "mid_ma" in scale else None,
    )
    named = (reason < 0) | (reason >= len(by_name))
    places = _finds.place_finds(assigned, scale, start, named, len(taxa.names))
    finds = _finds.finds_contents(contents(data), occurrences, taxa, places, collection, covariates)
    n_extra = 0 if finds is None else int((~among(finds.units.index, counts.index)).sum())

    alarms = taxa.alarms + _notes.conflicts(assigned, rows) + _notes.repeats(occurrences, rows)
    alarms += _notes.uncharted(occurrences, assigned, rows)
    if alive is not None:
        if to_present:
            _living.need_present(scale, "Let the bins run to 0 Ma, without youngest=, or leave out living=.")
        data = with_contents(data, _living.declared(contents(data), alive))
        finds = None if finds is None else _living.declared(finds, alive)
        alarms += _notes.after_the_end(
            occurrences, scale, named & (position >= stop), named & (position == _assign.OUTSIDE)
        )
    if states is not None:
        held, doubts = _regions.with_states(contents(data), occurrences, states, several, rows, taxon, at)
        data, alarms = with_contents(data, held), alarms + doubts
    if "drop" in (trace_taxa, form_taxa) and find_column(occurrences, "flags") is None:
        alarms.append("There is no column 'flags', so no trace or form taxa could be recognised and dropped.")
    notes = [*_notes.on_names(occurrences, taxa, rows, present), *_notes.on_flags(flagged, rows, taxon)]
    notes += [*_notes.guesses(assigned, rows, rule), *alarms, *trait_notes, *_notes.on_bins(counts, scale)]
    notes += _notes.on_finds(finds, places.n_beyond, n_extra, collection is not None)
    report = BinningReport(method, len(reason), reasons, tuple(notes), examples)
    if len(reasons) or alarms:
        warn(str(report))
    return with_binning(data, counts, report, None if finds is None else finds_of(finds))


def bins_and_places(
    occurrences: pd.DataFrame, bins: Any, rule: str, column: pd.Series | None, to_present: bool = False
) -> tuple[pd.DataFrame, str, bool, _assign.Assignment]:
    """What `choose_bins` gives, and each occurrence's place in those bins."""
    scale, described, trim = choose_bins(occurrences, bins, column)
    assigned = _place(occurrences, scale, rule, column)
    if trim and scale.index.name == "stage":
        # Three empty bins of a few thousand years would only add rates that cannot be estimated.
        empty = to_present and scale["max_ma"].iloc[max(assigned.position.max(), 0)] > PRESENT
        if empty or _assign.dated_to_holocene(occurrences, column, assigned.position):
            scale, described = with_whole_holocene(scale), f"{described} with the Holocene as one"
            assigned = _place(occurrences, scale, rule, column)
    if "max_ma" not in scale:
        check_direction(occurrences, scale, assigned.position)
    return scale, described, trim, assigned


def as_table(occurrences: Any) -> pd.DataFrame:
    occurrences = as_pandas(occurrences)
    if isinstance(occurrences, str | os.PathLike):
        occurrences = read_pbdb(occurrences)
    if isinstance(occurrences, dict):
        occurrences = pd.DataFrame(occurrences)
    if not isinstance(occurrences, pd.DataFrame):
        raise DataError(f"occurrences must be a DataFrame or the path of a file, got a {type(occurrences).__name__}.")
    if occurrences.empty:
        raise DataError("There are no occurrences to bin.")
    if occurrences.columns.has_duplicates:
        twice = occurrences.columns[occurrences.columns.duplicated()]
        raise DataError(f"The occurrences have more than one column named {listing(twice)}.")
    usual, other = ([find_column(occurrences, f"{end}_{unit}") for end in ("max", "min")] for unit in ("ma", "age"))
    if usual == [None, None] and None not in other:
        # The columns stay under their own names too, for covariates= and by=.
        return occurrences.assign(max_ma=occurrences[other[0]], min_ma=occurrences[other[1]])
    return occurrences


def _place(occurrences: pd.DataFrame, scale: pd.DataFrame, rule: str, column: pd.Series | None) -> _assign.Assignment:
    return _assign.assign(occurrences, scale, rule) if column is None else _assign.assign_by_column(column, scale, rule)


def bin_column(occurrences: pd.DataFrame, by: str, rule: str) -> pd.Series:
    if rule not in ("auto", "name"):
        raise DataError(f"by={by!r} gives each occurrence's bin, so rule={rule!r} has nothing to decide. Pass one.")
    if (found := find_column(occurrences, by)) is None:
        raise DataError(f"The occurrences have no column {by!r}. {suggest(by, occurrences.columns)}")
    return occurrences[found]


def choose_bins(occurrences: pd.DataFrame, bins: Any, column: pd.Series | None) -> tuple[pd.DataFrame, str, bool]:
    """The bins, a description of them, and whether empty ones at either end are to be cut."""
    numbered = column is not None and (pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False))
    if bins is None and numbered:
        return numbered_bins(occurrences, column), "bins without ages", False
    if bins is None or isinstance(bins, str):
        check_choice("bins", level := bins or "stage", LEVELS)
        return timescale(level).drop(columns="color"), f"{level}s of the ICS chart {ICS_VERSION}", True
    return own_bins(bins, None if column is None else str(column.name)), "the bins given", False


def _flags(occurrences: pd.DataFrame) -> dict[str, Array]:
    """The rows with each of the database's flags: R for an old identification, I for a trace and F for a form taxon."""
    if (flags := find_column(occurrences, "flags")) is None:
        return dict.fromkeys("RIF", np.zeros(len(occurrences), bool))
    codes, values = _assign.distinct(occurrences[flags])
    letters = [value if isinstance(value, str) and set(value) <= set("RIF, ") else "" for value in values]
    return {flag: np.array([flag in own for own in letters])[codes] for flag in "RIF"}


def _dropped(
    occurrences: pd.DataFrame, reason: Array, labels: list[str], n_by_name: int, source: str, column: pd.Series | None
) -> tuple[pd.Series, dict[str, str]]:
    """The reason for each row that is left out, and the commonest names or intervals under each reason."""
    rows = np.flatnonzero(reason >= 0)
    values = pd.Categorical.from_codes(reason[rows], labels).remove_unused_categories()
    name_column = find_column(occurrences, "identified_name") or find_column(occurrences, source)
    age_columns = [find_column(occurrences, name) for name in ("early_interval", "late_interval")]
    age_columns = [name for name in age_columns if name] if column is None else [column.name]
    examples = {}
    for label in values.categories:
        number = labels.index(label)
        named = find_column(occurrences, source) if label == _PLACEHOLDER else name_column
        columns = [named] if number < n_by_name else age_columns
        if columns := [name for name in columns if name is not None]:
            first = rows[reason[rows] == number][:5000]
            # Sliced first, because taking rows from text in Arrow copies the whole column.
            some = occurrences[columns].iloc[: first[-1] + 1].iloc[first].dropna(how="all")
            common = some.value_counts(dropna=False).index[:3]
            examples[label] = ", ".join(" to ".join(str(part) for part in row if pd.notna(part)) for row in common)
    return pd.Series(values, index=occurrences.index[rows], name="reason"), examples


def _count(taxon: Array, at: Array, names: list[Any], scale: pd.DataFrame) -> pd.DataFrame:
    if len(names) * len(scale) > MAX_CELLS:
        raise DataError(f"{len(names):,} taxa in {len(scale):,} bins exceed the limit of {MAX_CELLS:,} cells.")
    counts = np.zeros(len(names) * len(scale), np.int32)
    np.add.at(counts, taxon * len(scale) + at, np.int32(1))
    return pd.DataFrame(counts.reshape(len(names), -1), index=names, columns=scale.index.rename("time"), copy=False)


def _time_data(scale: pd.DataFrame, at: Array, collection: Array | None) -> pd.DataFrame:
    added = {"length_myr": (scale["max_ma"] - scale["min_ma"]).round(9)} if "max_ma" in scale else {}
    added["n_occurrences"] = np.bincount(at, minlength=len(scale))
    if collection is not None:
        pairs = pd.unique((collection * len(scale) + at)[collection >= 0])
        added["n_collections"] = np.bincount(pairs % len(scale), minlength=len(scale))
    ages = [name for name in ("max_ma", "min_ma", "mid_ma") if name in scale]
    table = scale[ages].assign(**{name: values for name, values in added.items() if name not in scale})
    return pd.concat([table, scale.drop(columns=ages)], axis=1)
