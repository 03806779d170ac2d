"""A set of fits to the same data: their ranking, and what they say together."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from os import PathLike
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import check_choice, listing, suggest
from cmrmodels.core.model import Results, check_comparable, fit_of, information_criterion, likelihood_of
from cmrmodels.exceptions import ConvergenceWarning, ModelError
from cmrmodels.inference.replicates import NOT_CONVERGED
from cmrmodels.inference.selection._average import average_coefficients, average_quantity
from cmrmodels.inference.selection._marginality import identity
from cmrmodels.inference.selection._nesting import reconcile

CRITERIA = ["aic", "aicc", "qaicc", "bic"]


class ModelSet(Mapping[str, Results]):
    """Fits to the same data, ranked by an information criterion and averaged with Akaike weights.

    `fit_set` makes one from formulas. ``fits[name]`` is one model's results. A fit that has a lower likelihood than a
    model nested in it is refitted from that model, and one that has not converged counts as a failure. See Burnham &
    Anderson (2002, Model Selection and Multimodel Inference).

    Parameters
    ----------
    results : list of Results, or mapping from name to Results
        Without names, each model is named by its formula.
    criterion : {"aicc", "qaicc", "aic", "bic"}
        What ranks and weights the models. With a c-hat other than 1 each takes its quasi-likelihood form.
    c_hat : float or GofTest, optional
        It divides the log-likelihoods and multiplies all variances. By default, the one that any of the fits carries.
    count_c_hat : bool
        Count a c-hat other than 1 as a parameter, as Burnham and Anderson do. MARK does not.
    failures, notes : mapping from name to str, optional
        Models that could not be fitted, with the reasons, and remarks for the table.

    Attributes
    ----------
    results : mapping from name to Results
    failures : mapping from name to str

    Examples
    --------
    >>> import cmrmodels as cmr
    >>> data = cmr.datasets.dippers()
    >>> fits = cmr.ModelSet([cmr.CJS.from_formula({"phi": terms}, data).fit() for terms in ("1", "flood")])
    >>> fits.table()[["model", "k", "aicc", "weight"]].round(2)
                    model  k    aicc  weight
    0  phi ~ flood, p ~ 1  3  666.16    0.91
    1      phi ~ 1, p ~ 1  2  670.87    0.09
    """

    def __init__(
        self,
        results: Iterable[Results] | Mapping[str, Results],
        *,
        criterion: str = "aicc",
        c_hat: Any = None,
        count_c_hat: bool = False,
        failures: Mapping[str, str] | None = None,
        notes: Mapping[str, str] | None = None,
    ) -> None:
        check_choice("criterion", criterion, CRITERIA)
        fits = _named(results)
        first = next(iter(fits.values()))
        for fit in fits.values():
            check_comparable(first, fit)
        self.criterion, self.count_c_hat = criterion, bool(count_c_hat)
        self.c_hat: float = _carried(fits) if c_hat is None else first.with_c_hat(c_hat).c_hat
        fits, found, short = reconcile(fits)
        inherited = results if isinstance(results, ModelSet) else None
        self._notes: dict[str, str] = {**(inherited._notes if inherited else {}), **(notes or {}), **found}
        self._failures: dict[str, str] = {**(inherited._failures if inherited else {}), **(failures or {})}
        self._failures |= {name: NOT_CONVERGED for name, fit in fits.items() if not fit.converged}
        self._results = _inflated({name: fit for name, fit in fits.items() if fit.converged}, self.c_hat)
        if both := self._results.keys() & self._failures.keys():
            raise ModelError(f"{listing(both)} is among both the results and the failures.")
        if not self._results:
            raise ModelError("None of the fits converged, so there is nothing to rank. Try simpler models.")
        if short := [name for name in short if name in self._results]:
            message = f"{listing(short)} fell short of a model nested in it even when refitted, so is ranked too low."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    @property
    def results(self) -> Mapping[str, Results]:
        return MappingProxyType(self._results)

    @property
    def failures(self) -> Mapping[str, str]:
        return MappingProxyType(self._failures)

    def __getitem__(self, name: str) -> Results:
        if name in self._failures:
            raise KeyError(f"The model {name!r} failed: {self._failures[name]}")
        if name not in self._results:
            raise KeyError(f"The set has no model {name!r}. {suggest(name, self._results)}")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _changed(self, criterion: str | None = None, c_hat: Any = None, count_c_hat: bool | None = None) -> "ModelSet":
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        if criterion is not None:
            check_choice("criterion", criterion, CRITERIA)
            new.criterion = criterion
        if c_hat is not None:
            new.c_hat = next(iter(self._results.values())).with_c_hat(c_hat).c_hat
            new._results = _inflated(self._results, new.c_hat)
        new.count_c_hat = self.count_c_hat if count_c_hat is None else bool(count_c_hat)
        return new

    def with_c_hat(self, c_hat: Any, *, count_c_hat: bool | None = None) -> "ModelSet":
        """The same set, ranked by quasi-likelihood and with inflated variances. `c_hat` is a number or a `GofTest`."""
        return self._changed(None, c_hat, count_c_hat)

    def _ranking(self) -> pd.DataFrame:
        fits, base = self._results.values(), self.criterion.removeprefix("q")
        k = np.array([fit.k_estimable for fit in fits]) + (self.count_c_hat and self.c_hat != 1)
        llf, nobs = np.array([fit.llf for fit in fits]), next(iter(fits)).nobs
        if base == "aicc":
            score = information_criterion(llf / self.c_hat, k, nobs)
        else:
            score = -2 * llf / self.c_hat + k * (2 if base == "aic" else np.log(nobs))
        if not np.isfinite(score).any():
            raise ModelError(f"A sample of {nobs} is too small for the AICc of any model here. Use criterion='aic'.")
        delta = score - score.min()
        weight = np.exp(-delta / 2)
        column = self.criterion if self.c_hat == 1 else f"q{base}"
        columns = {"model": list(self._results), "k": k, "llf": llf, column: score, "delta": delta}
        table = pd.DataFrame({**columns, "weight": weight / weight.sum()})
        return table.sort_values("delta", kind="stable", ignore_index=True)

    def table(
        self, criterion: str | None = None, c_hat: Any = None, *, count_c_hat: bool | None = None
    ) -> pd.DataFrame:
        """The models from best to worst, and then those that failed.

        The arguments replace the set's own settings for this table alone.

        Returns
        -------
        DataFrame
            ``model``, ``k``, ``llf``, the criterion, ``delta``, ``weight`` and ``note``. With a c-hat other than 1 the
            criterion's column is ``qaicc``, ``qaic`` or ``qbic``; ``llf`` is never divided by it.
        """
        table = self._changed(criterion, c_hat, count_c_hat)._ranking()
        table["note"] = [
            self._notes.get(name, "") if np.isfinite(delta) else "Too many parameters for the size of the sample."
            for name, delta in zip(table["model"], table["delta"], strict=True)
        ]
        if not self._failures:
            return table
        failed = pd.DataFrame(
            {"model": list(self._failures), "note": [f"Failed: {r}" for r in self._failures.values()]}
        )
        return pd.concat([table.astype({"k": "Int64"}), failed], ignore_index=True)

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, from best to worst."""
        return self._ranking().set_index("model")["weight"]

    @property
    def best(self) -> Results:
        """The fit with the lowest criterion."""
        return self._results[self.weights.index[0]]

    def evidence_ratio(self, model: str | None = None, other: str | None = None) -> Any:
        """How many times better `model` (by default the best) is supported than `other`, or than each model in turn."""
        delta = self._ranking().set_index("model")["delta"]
        for name in (model, other):
            if name is not None and name not in self._results:
                raise ModelError(f"The set has no fitted model {name!r}. {suggest(name, self._results)}")
        with np.errstate(all="ignore"):
            ratios = np.exp((delta - (0 if model is None else delta[model])) / 2).rename("evidence_ratio")
        return ratios if other is None else float(ratios[other])

    def confidence_set(self, level: float = 0.95) -> "ModelSet":
        """The fewest best models whose weights add up to `level`, as a set of their own."""
        if not (isinstance(level, Real) and 0 < float(level) <= 1):
            raise ModelError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
        weights, new = self.weights, self._changed()
        weights = weights[(weights.cumsum() - weights < level - 1e-12) | (level == 1)]
        new._results, new._failures = {name: self._results[name] for name in weights.index}, {}
        return new

    def importance(self) -> pd.DataFrame:
        """For each term, the summed ``weight`` of the models that have it, and their number, ``n_models``.

        Terms compare fairly only if they are in equally many models.
        """
        found: dict[Any, list[Any]] = {}
        for name, weight in self.weights.items():
            layout = likelihood_of(self._results[name].model).layout
            terms = layout.columns.query("not random and term != 'Intercept'")[["param", "term"]].drop_duplicates()
            for param, term in terms.itertuples(index=False):
                found.setdefault((param, frozenset(term.split(":"))), [f"{param}.{term}"]).append(weight)
            for own in layout.components:
                for random in own.terms.formula.random:
                    key = own.name, identity((random.group, random))
                    found.setdefault(key, [f"{own.name}.{random.text}"]).append(weight)
        rows = [(min(sum(weights), 1.0), len(weights)) for _, *weights in found.values()]
        table = pd.DataFrame(rows, [label for label, *_ in found.values()], ["weight", "n_models"])
        return table.sort_values("weight", ascending=False, kind="stable")

    def coefficients(self, *, conditional: bool = False, alpha: float = 0.05, min_weight: float = 0.05) -> pd.DataFrame:
        """Averaged coefficients, in a table like that of `predict`.

        Parameters
        ----------
        conditional : bool
            Average each coefficient over just the models that have it. By default it counts as 0 in the others, which
            shrinks an effect that has little support.
        alpha, min_weight
            As for `predict`. A coefficient that is infinite, confounded or aliased in a model is left out there.
        """
        return average_coefficients(self._results, self.weights.to_dict(), conditional, alpha, min_weight)

    def predict(
        self,
        param: str,
        newdata: Any = None,
        *,
        alpha: float = 0.05,
        interval: str | None = None,
        criterion: str | None = None,
        c_hat: Any = None,
        min_weight: float = 0.05,
    ) -> pd.DataFrame:
        """A parameter averaged over the models, with its unconditional standard error and interval.

        Parameters
        ----------
        param : str
        newdata : DataFrame or mapping, optional
            By default there is a row for each combination of the variables that any of the models uses.
        alpha : float
        interval : {"wald", "profile"}, optional
            By default Wald's, from the unconditional standard error, unless more than a tenth of a row's weight is on
            models that need a profile for it. Then the tail areas of the models' own intervals are averaged.
        criterion, c_hat
            In place of the set's own.
        min_weight : float
            A model that cannot estimate a row is left out of it, and the other weights are rescaled. If those add up
            to less than this, only models without support are left, and the row is NaN.

        Returns
        -------
        DataFrame
            As for `Results.predict`, then the ``weight`` of the models that were averaged and a ``note`` (``weight_``
            and ``note_`` if a covariate has the name). An estimate on a boundary is averaged in, but has no variance:
            if such estimates have more than a tenth of a row's weight, the row has no standard error.

        Examples
        --------
        >>> import cmrmodels as cmr
        >>> fits = cmr.fit_set(cmr.CJS, {"phi": ["1", "flood"]}, cmr.datasets.dippers())
        >>> fits.predict("phi")[["flood", "estimate", "se"]].round(3)
           flood  estimate     se
        0      0     0.603  0.033
        1      1     0.477  0.049
        """
        own = self._changed(criterion, c_hat)
        options: dict[str, Any] = {"derived": False, "alpha": alpha, "min_weight": min_weight, "interval": interval}
        return average_quantity(own._results, own.weights.to_dict(), param, newdata, None, **options)

    def derived(
        self,
        name: str,
        newdata: Any = None,
        *,
        by: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        interval: str | None = None,
        criterion: str | None = None,
        c_hat: Any = None,
        min_weight: float = 0.05,
    ) -> pd.DataFrame:
        """A derived quantity averaged over the models. See `Results.derived` and `predict`."""
        own = self._changed(criterion, c_hat)
        options: dict[str, Any] = {"derived": True, "alpha": alpha, "min_weight": min_weight, "interval": interval}
        return average_quantity(own._results, own.weights.to_dict(), name, newdata, by, **options)

    def plot(self, name: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Plot the set, or an averaged quantity, and return the axes. See `cmrmodels.plots.model_set`."""
        from cmrmodels.plots import model_set

        return model_set(self, name, ax=ax, **options)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fits and their data to one file, for `cmrmodels.load`. See `Results.save`."""
        from cmrmodels.storage import save

        save(self, path, overwrite=overwrite)

    def summary(self, most: int | None = None) -> str:
        """The table as text, for all models or the best `most`, with the notes below it."""
        table, first = self.table(), next(iter(self._results.values()))
        families = " and ".join(dict.fromkeys(type(fit.model).__name__ for fit in self._results.values()))
        facts = [f"{len(table)} {families} model{'s' * (len(table) > 1)}", f"sample size {first.nobs:,}"]
        facts += [f"c-hat = {self.c_hat:.3g}" + " (counted in k)" * self.count_c_hat] * (self.c_hat != 1)
        dropped = likelihood_of(first.model).layout.dropped
        facts += [f"{n:,} {what} dropped" for what, n in (("units", dropped.units), ("visits", dropped.visits)) if n]
        shown = table.iloc[: len(self)].iloc[:most]
        width = max(shown["model"].str.len().max(), 5)
        body = shown.drop(columns="note").rename(columns={"model": "model".ljust(width)})
        formats = {body.columns[0]: lambda name: name.ljust(width), "weight": "{:.3f}".format}
        lines = [", ".join(facts), body.to_string(index=False, formatters=formats, float_format="{:.2f}".format)]
        lines += [f"and {len(self) - len(shown)} more: see table()"] * (len(shown) < len(self))
        noted = pd.concat([shown, table.iloc[len(self) :].iloc[:most]]).query("note != ''")
        return "\n".join(
            lines + [f"* {name}: {note}" for name, note in zip(noted["model"], noted["note"], strict=True)]
        )

    def __repr__(self) -> str:
        return self.summary(20)


def notes_of(fits: ModelSet) -> dict[str, str]:
    return dict(fits._notes)


def restored_set(fits: dict[str, Results], **settings: Any) -> ModelSet:
    """A set that was saved. The constructor would refit any fit that a nested model beats, but that has been done."""
    found = ModelSet(dict([next(iter(fits.items()))]), **settings)
    found._results = fits
    return found


def _named(results: Any) -> dict[str, Results]:
    if isinstance(results, Results) or not isinstance(results, Iterable):
        raise ModelError(f"ModelSet takes a list of fits, or a mapping from name to fit; got {type(results).__name__}.")
    fits = list(results.values() if isinstance(results, Mapping) else results)
    for fit in (fit for fit in fits if not isinstance(fit, Results)):
        hint = "Call fit() on each model." if hasattr(fit, "fit") else "To fit formulas use cmr.fit_set()."
        raise ModelError(f"ModelSet takes the results of fit(), but got {fit!r}. {hint}")
    if not fits:
        raise ModelError("A set needs at least one fitted model.")
    names = list(map(str, results)) if isinstance(results, Mapping) else _default_names(fits)
    if len(set(names)) < len(names):
        raise ModelError(f"More than one model is called {Counter(names).most_common(1)[0][0]!r}.")
    return dict(zip(names, fits, strict=True))


def _default_names(fits: list[Results]) -> list[str]:
    """The formulas, with whatever tells apart the models that share one."""
    names = [fit.model.formula for fit in fits]
    details = [
        lambda model: type(model).__name__,
        lambda model: ", ".join(f"{name}: {link}" for name, link in likelihood_of(model).layout.spec.link.items()),
        lambda model: ", ".join(likelihood_of(model).layout.spec.choices.values()),
        lambda model: f"{likelihood_of(model).layout.classes} classes",
        lambda model: (
            f"fixed {', '.join(likelihood_of(model).layout.spec.fixed)}"
            if likelihood_of(model).layout.spec.fixed
            else ""
        ),
    ]
    for detail in details:
        found: dict[str, set[str]] = {}
        extras = [detail(fit.model) for fit in fits]
        for name, extra in zip(names, extras, strict=True):
            found.setdefault(name, set()).add(extra)
        names = [f"{n} ({e})" if e and len(found[n]) > 1 else n for n, e in zip(names, extras, strict=True)]
    seen: Counter[str] = Counter()
    for number, name in enumerate(names):
        seen[name] += 1
        names[number] += f" ({seen[name]})" * (seen[name] > 1)
    return names


def _carried(fits: Mapping[str, Results]) -> float:
    values = sorted({fit.c_hat for fit in fits.values()} - {1.0})
    if len(values) > 1:
        raise ModelError(
            f"The fits carry different values of c-hat ({listing(values)}), but one must serve the whole set. Pass "
            "that of the most general model as c_hat=."
        )
    return values[0] if values else 1.0


def _inflated(fits: Mapping[str, Results], c_hat: float) -> dict[str, Results]:
    inflated = dict(fits)
    for name, fit in fits.items():
        if fit.c_hat != c_hat:
            inflated[name] = Results(fit.model, fit_of(fit).estimate, c_hat)
            inflated[name].use_t = fit.use_t
    return inflated
