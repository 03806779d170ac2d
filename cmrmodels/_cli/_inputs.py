"""From the text of the arguments to the library's data and options."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from cmrmodels import paleo
from cmrmodels._cli._arguments import FLAGS
from cmrmodels._util import suggest
from cmrmodels.core.model import Model
from cmrmodels.exceptions import DataError, FormulaError, ModelError
from cmrmodels.families import REGISTRY
from cmrmodels.io import read_captures, read_counts, read_fates, read_histories, read_pbdb, read_recoveries, read_table
from cmrmodels.paleo import LEVELS

_FILE = ["sheet", "encoding", "decimal"]
_HISTORIES = ["groups", "occasions", "time_data", "times", "intervals", "seasons", "varying", "unknown", "day_one"]
_BINNING = ["bins", "rule", "oldest", "youngest", "uncertain", "trace_taxa", "form_taxa", "several"]
_PLACES = ["detectors", "detector", "usage", "mask", "cell_area", "buffer", "spacing", "coordinates"]
# The options that only some kinds of data take. For each kind but histories: its reader, and which it takes.
_PARTICULAR = ["seasons", "intervals", "states", "unknown", "living", "day_one"]
_READERS: dict[str, tuple[Any, list[str]]] = {
    "recoveries": (read_recoveries, ["intervals"]),
    "fates": (read_fates, ["intervals"]),
    "known fates": (read_fates, ["intervals"]),
    "nests": (read_fates, ["day_one"]),
    "counts": (read_counts, ["seasons", "intervals"]),
}


def given(args: Namespace, names: list[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def family_of(name: str) -> type[Model]:
    for known in REGISTRY:
        if known.lower() == name.lower().replace("-", "").replace("_", ""):
            return REGISTRY[known]
    raise ModelError(f"There is no family {name!r}. {suggest(name, REGISTRY)}")


def read_data(args: Namespace, family: type[Model]) -> Any:
    if "~" in args.data[1:] and not Path(args.data).exists():
        raise DataError(f"The last argument must be the data file, but {args.data!r} looks like a formula.")
    for formula in (formula for formula in args.formula if "~" not in formula):
        raise FormulaError(f'{formula!r} is not a formula. Put each in quotes, as in "phi ~ time, p ~ 1".')
    for name in given(args, _BINNING if args.rank is None else _HISTORIES):
        raise DataError(f"{FLAGS[name]} {'needs' if args.rank is None else 'cannot be used with'} --rank.")
    if family.data_kinds[0].startswith("places"):
        return _read_places(args, family)
    for name in given(args, _PLACES):
        raise DataError(f"{FLAGS[name]} is for Spatial and SpatialJollySeber.")
    living = _living(args.living)
    if args.rank is not None:
        options = _binning(args)
        if args.states is not None:
            options["states"] = ",".join(args.states)
        occurrences = read_pbdb(args.data, **given(args, _FILE))
        return paleo.bin_occurrences(occurrences, rank=args.rank, covariates=args.covariates, living=living, **options)

    options = given(args, [*_FILE, "covariates", "varying"]) | _time_options(args)
    if args.groups is not None:
        options["groups"] = _groups(args.groups)
    if args.occasions is not None:
        options["occasions"] = _split(args.occasions) if "," in args.occasions else _typed(args.occasions)
    reader, own = _READERS.get(family.data_kinds[0], (read_histories, _PARTICULAR[:5]))
    for name in (name for name in given(args, _PARTICULAR) if name not in own):
        raise DataError(f"{family.__name__} {'has no seasons' if name == 'seasons' else 'takes no ' + FLAGS[name]}.")
    if reader is read_counts:
        for name in given(args, ["groups", "covariates"]):
            raise DataError(
                f"{family.__name__} takes no {FLAGS[name]}: every other column of its table is a covariate."
            )
        options["counts"] = options.pop("occasions", "y")
        if isinstance(options["counts"], int):
            raise DataError(
                f"For {family.__name__}, --occasions is the prefix of the columns of counts, or their names."
            )
    data = reader(args.data, **options | given(args, ["states", "unknown", "day_one"]))
    return data if living is None else paleo.add_living(data, living)


def _binning(args: Namespace) -> dict[str, Any]:
    return {name: (_bins if name == "bins" else _typed)(value) for name, value in given(args, _BINNING).items()}


def _read_places(args: Namespace, family: type[Model]) -> Any:
    others = ["groups", "times", "seasons", "varying", "states", "unknown", "living", "day_one", "several"]
    of_traps = [name for name in _PLACES if name not in ("detector", "buffer", "spacing")]
    for name in given(args, others + (["sheet"] if args.rank is None else of_traps)):
        raise DataError(f"{family.__name__} takes no {FLAGS[name]}{' with --rank' * (name in of_traps)}.")
    options = given(args, [*_PLACES, "covariates"])
    if args.rank is not None:
        occurrences = read_pbdb(args.data, **given(args, _FILE))
        return paleo.grid_occurrences(occurrences, rank=args.rank, **options, **_binning(args))
    if args.detectors is None or args.detector is None:
        raise DataError(f"{family.__name__} needs the file of --detectors, and their type in --detector.")
    if args.occasions is not None:
        numbers = [_typed(own) for own in _split(args.occasions)]
        options["occasions"] = numbers[0] if len(numbers) == 1 else numbers
    return read_captures(args.data, **options, **given(args, _FILE), **_time_options(args))


def model_options(args: Namespace, data: Any) -> dict[str, Any]:
    options = given(args, ["missing", "mixtures", "detection"])
    if args.link:
        options["link"] = _once(args.link, "--link")
    for where, text in _once(args.fixed or [], "--fixed").items():
        param, _, cases = where.partition(":")
        if isinstance(value := _typed(text), str):
            raise ModelError(f"--fixed {where}={text}: the value must be a number.")
        rule: dict[str, Any] = {"value": value}
        for case in _split(cases) if "=" in cases else filter(None, [cases]):
            name, _, label = case.rpartition("=")
            known = data.times if name in ("", "time") else getattr(data, "states", None) or ()
            rule[name or "time"] = next((own for own in known if str(own) == label), _typed(label))
        options.setdefault("fixed", {}).setdefault(param, []).append(rule)
    return options


def _time_options(args: Namespace) -> dict[str, Any]:
    table = None if args.time_data is None else read_table(args.time_data)
    options: dict[str, Any] = {}
    for name, values in given(args, ["times", "intervals", "seasons"]).items():
        if len(values) == 1 and table is not None and values[0] in table:
            column = table[values[0]]
            # No interval follows the last occasion, so that cell is blank.
            options[name] = list(column.iloc[:-1] if name == "intervals" and pd.isna(column.iloc[-1]) else column)
            if values[0] in ("time", "season", "duration"):
                # It has become the built-in variable of that name, and a column beside it would be ambiguous.
                table = table.drop(columns=values[0])
        elif len(values) == 1 and isinstance(_typed(values[0]), str):
            hint = "There is no --time-data." if table is None else suggest(values[0], table.columns)
            raise DataError(f"{FLAGS[name]} {values[0]!r} is neither a list nor a column of --time-data. {hint}")
        else:
            typed = [_typed(value) for value in values]
            options[name] = values if any(isinstance(value, str) for value in typed) else typed
    return options if table is None else {**options, "time_data": table}


def _living(text: str | None) -> Any:
    if text is None:
        return None
    if text.lower() == "none":
        return False
    if not Path(text).is_file():
        return text
    try:
        lines = Path(text).read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise DataError(f"--living {text} must be a UTF-8 text file with a name on each line.") from None
    if not (names := [line.strip() for line in lines if line.strip()]):
        raise DataError(f"--living {text} has no names. If the group died out, pass --living none.")
    return names


def _bins(text: str) -> Any:
    if text in LEVELS:
        return text
    if not any(isinstance(age, str) for age in map(_typed, _split(text))):
        return [float(age) for age in _split(text)]
    if not Path(text).expanduser().exists():
        raise DataError(f"--bins {text!r} is not a level, a list of ages or a file. {suggest(text, LEVELS)}")
    return read_table(text)


def _groups(texts: list[str]) -> Any:
    if all("=" in text for text in texts):
        pairs = [(name.strip(), _split(labels)) for name, _, labels in (text.partition("=") for text in texts)]
        return _once(pairs, "--groups")
    if len(texts) > 1:
        raise DataError("With several --groups, name each: --groups sex=M,M,F,F --groups site=a,b,a,b.")
    return int(texts[0]) if texts[0].isdecimal() else _split(texts[0])


def _once(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in (name for name in names if names.count(name) > 1):
        raise ModelError(f"{flag} gives {name!r} more than once.")
    return dict(pairs)


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _typed(text: str) -> int | float | str:
    # Python would read the label 2019_20 as a number.
    for kind in (int, float) if "_" not in text else ():
        try:
            return kind(text)
        except ValueError:
            continue
    return text
