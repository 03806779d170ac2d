"""Carrying out a command: check where the output goes, fit, and write."""

import sys
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cmrmodels import paleo, plots
from cmrmodels._cli._inputs import family_of, given, model_options, read_data
from cmrmodels._cli._report import render
from cmrmodels._util import check_alpha, import_extra, listing
from cmrmodels.exceptions import CMRError, FormulaError, ModelError
from cmrmodels.inference.selection import fit_set
from cmrmodels.plots import check_name, members, own_axes
from cmrmodels.storage import SUFFIXES, as_path, atomic, check_destination

UNTRUSTWORTHY = 3
_RATES = ["origination_rate", "extinction_rate", "sampling_rate"]
_FIGURES = [".png", ".pdf", ".svg"]
_FORMATS = {".txt": "text", ".json": "json", **SUFFIXES}


def run(args: Namespace) -> int:
    family = family_of(args.family)
    check_alpha(args.alpha)
    files = _destinations(args)
    format = _format(args.format, files.get("output"))
    data = read_data(args, family)
    names = args.estimates or []
    if args.command == "rates":
        # Which optional parameters the model has is known only after the fit.
        _check_names(
            [name for name in names if name not in {own.name for own in family.parameters}],
            [family.from_formula({}, data)],
        )
        waning = None if args.waning is None else args.waning == "yes"
        result: Any = paleo.fit_rates(data, waning=waning, **given(args, [*_RATES, "method", "seed", "missing"]))
        _check_names(names, [result.model])
        sound, names = result.converged, names or _RATES * (format != "text")
    elif args.command == "fit":
        model = family.from_formula(args.formula[0], data, **model_options(args, data))
        _check_names(names, [model])
        result = model.fit(**given(args, ["restarts", "maxiter"]))
        result = result if args.c_hat is None else result.with_c_hat(args.c_hat)
        sound = result.converged
    else:
        _check_formulas(family, args.formula, data)
        result = fit_set(family, args.formula, data, c_hat=args.c_hat, **model_options(args, data))
        _check_names(names, [fit.model for fit in members(result)])
        sound = not result.failures
    tables = {name: _estimates(result, name, args) for name in names}
    text = render(result, tables, format, args.alpha)
    figure = _figure(result, args) if "plot" in files else None

    if "save" in files:
        result.save(files["save"], overwrite=args.overwrite)
    if figure is not None:
        with atomic(files["plot"]) as file:
            figure.savefig(file, format=files["plot"].suffix[1:].lower(), dpi=200)
    if "output" in files:
        with atomic(files["output"]) as file:
            file.write(text.encode("utf-8"))
    else:
        # A console that lacks a symbol of the summary should still show the rest.
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0 if sound else UNTRUSTWORTHY


def _destinations(args: Namespace) -> dict[str, Path]:
    """Checked before the fit, which may take minutes."""
    files = {name: as_path(path) for name, path in given(args, ["output", "plot", "save"]).items()}
    inputs = given(args, ["data", "time_data", "bins", "living", "detectors", "usage", "mask"]).values()
    taken = {as_path(path).resolve(): "an input" for path in inputs}
    for name, path in files.items():
        if path.resolve() in taken:
            raise ModelError(f"--{name} {path} is also {taken[path.resolve()]}. Choose another name.")
        taken[path.resolve()] = f"--{name}"
        check_destination(path, args.overwrite, "Add --overwrite")
    if "plot" in files:
        if files["plot"].suffix.lower() not in _FIGURES:
            raise ModelError(f"--plot {files['plot']} must end in one of {listing(_FIGURES, quote=False)}.")
        import_extra("matplotlib", "plot")
    return files


def _format(chosen: str | None, output: Path | None) -> str:
    if chosen or output is None or not output.suffix:
        return chosen or "text"
    if output.suffix.lower() not in _FORMATS:
        raise ModelError(
            f"--output {output} must end in one of {listing(_FORMATS, quote=False)}, or come with --format."
        )
    return _FORMATS[output.suffix.lower()]


def _check_formulas(family: Any, formulas: list[str], data: Any) -> None:
    """A slip in one formula must not give a ranking and averages without that model."""
    for formula in formulas:
        try:
            with warnings.catch_warnings(action="ignore"):
                family.from_formula(formula, data)
        except FormulaError as error:
            raise FormulaError(f"In {formula!r}: {error}") from error
        except CMRError:
            continue  # The options may mend this. If they do not, the table says why the model failed.


def _check_names(names: list[str], models: list[Any]) -> None:
    for name in names:
        check_name(name, models)


def _estimates(result: Any, name: str, args: Namespace) -> pd.DataFrame:
    direct = any(name in fit.model.formulas for fit in members(result))
    return (result.predict if direct else result.derived)(name, _periods(result, name, args), alpha=args.alpha)


def _periods(result: Any, name: Any, args: Namespace) -> dict[str, int] | None:
    quantity = members(result)[0].model.quantities.get(name) if isinstance(name, str) else None
    return {"periods": args.periods} if quantity and quantity.kind == "product" and args.periods is not None else None


def _figure(result: Any, args: Namespace) -> Any:
    """A panel for each quantity, except that rates share one. Made without pyplot, so that it needs no display."""
    new = partial(import_extra("matplotlib.figure", "plot").Figure, layout="constrained")
    if args.command == "rates" and not args.estimates:
        plots.fossil_rates(result, figure=(figure := new(figsize=(10, 9))), alpha=args.alpha)
        return figure
    names = args.estimates or (list(result.model.formulas) if args.command == "fit" else [])
    rates = [name for name in names if name in ("extinction_rate", "origination_rate")]
    panels: list[Any] = [rates] * bool(rates) + [name for name in names if name not in rates]
    heights = [3.6] * len(panels) + [1.2 + 0.3 * min(len(result), 16) for _ in range(args.command == "compare")]
    figure = new(figsize=(9, sum(heights)))
    for number, part in enumerate(figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat):
        ax = own_axes(part)
        if number < len(panels):
            plots.estimates(result, panels[number], ax=ax, at=_periods(result, panels[number], args), alpha=args.alpha)
        else:
            plots.model_set(result, ax=ax)
    return figure
