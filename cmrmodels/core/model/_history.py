"""The probabilities of histories that a user gives, as a target."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, plain
from cmrmodels.core.autodiff import Values, log_sum, weighted
from cmrmodels.core.likelihood import Likelihood, Thetas, need_probabilities
from cmrmodels.core.model._computed import Cells, Computed
from cmrmodels.data import CaptureHistories, Contents, Encounters, contents
from cmrmodels.design import as_newdata, lay_out_again
from cmrmodels.exceptions import DataError, ModelError

if TYPE_CHECKING:
    from cmrmodels.core.model._model import Model


def history_target(model: "Model", histories: Any) -> Computed:
    likelihood = model._likelihood
    if likelihood.layout.source.columns:
        raise ModelError(
            "Design matrices have no rows for other histories. Make the model with from_formula(), or use "
            "history_table() for the histories in the data."
        )
    need_probabilities(likelihood.data)
    table = _as_table(histories)
    data, rows = _with_fitted_levels(likelihood, _read(model, table)), np.arange(len(table))
    layout = lay_out_again(likelihood.layout, data, model.conditional_on)
    statistics = likelihood.describe(CaptureHistories.of(data, rows))

    def probability(thetas: Thetas, columns: Array) -> Values:
        own = statistics.pools(columns)
        joint, log_seen = likelihood.by_class(thetas, own)
        given = 0.0 if log_seen is None else weighted(own.statistics["_entered"], log_seen).sum(axis=0)
        return np.exp(log_sum(joint) - given)

    cells, pools = Cells(rows, 0 * rows, rows), layout.pool_of[rows]
    target = Computed(likelihood, layout.predictors, pools, probability, cells, table, "logit", layout.classes)
    target.find_doubts(likelihood.typical)
    return target


def _as_table(histories: Any) -> pd.DataFrame:
    if isinstance(histories, Encounters):
        raise DataError("The occasions and their covariates are those of the fit, so pass a table: data.to_frame().")
    if isinstance(histories, str | list | tuple | np.ndarray | pd.Series | pd.Index):
        histories = {"ch": histories}
    elif np.isscalar(histories):
        raise DataError(f"A history is text, such as '0110', but got {histories!r}.")
    return as_newdata(histories)


def _read(model: "Model", table: pd.DataFrame) -> Contents:
    """The table as data with the occasions of the fit, and one unit in each row."""
    fitted, layout = model._likelihood.data, model._likelihood.layout
    states = {} if fitted.states is None else {"states": fitted.states, "unknown": fitted.unknown}
    data = contents(model._read(table, states))
    if fitted.census and (data.n_occasions != fitted.n_occasions or (data.patterns[:, -1] >= 0).any()):
        raise DataError(
            f"This fit has {fitted.n_occasions - 1} bins and a census of the living, so give each history a symbol for "
            "each bin and then a '.'. Its probability is for either fate; history_table() tells them apart."
        )
    if data.n_occasions != fitted.n_occasions:
        raise DataError(f"These histories have {data.n_occasions} occasions, but the fit has {fitted.n_occasions}.")
    design = {name: getattr(fitted, name) for name in ("times", "intervals", "season_of", "season_labels", "time_data")}
    if varying := layout.variables("varying"):
        keywords = {**states, "varying": varying, "times": fitted.times, "intervals": fitted.intervals}
        seasons = {} if fitted.season_labels is None else {"seasons": fitted.season_labels[fitted.season_of]}
        data = contents(model._read(table, keywords | seasons))
    for name in (name for name in layout.variables("unit") if name not in data.units):
        raise DataError(f"The model depends on {name!r}. Pass a table with that column beside 'ch'.")
    for name in (name for name in layout.variables("time", "history", "mixture", "axis") if name in data.units):
        raise DataError(f"{name!r} comes from the fit and the history itself, and cannot be set. Drop that column.")
    if model.conditional_on is not None and (unseen := ~(data.symbols > 0).any(axis=1)).any():
        raise DataError(
            f"row {plain(table.index[unseen.argmax()])!r} has no encounter, but the probabilities of "
            f"{type(model).__name__} are those of units that were seen. Leave it out."
        )
    return replace(data, freq=np.ones(len(data), np.int64), **design)


def _with_fitted_levels(likelihood: Likelihood, data: Contents) -> Contents:
    """Each unit covariate as the fit has it. Further rows, without units, give each factor all its levels."""
    fitted = {name: likelihood.layout.source.covariate(name) for name in likelihood.layout.variables("unit")}
    extra = max((len(own.levels) for own in fitted.values() if own.levels is not None), default=0)
    columns = {}
    for name, own in fitted.items():
        values = own.like(data.units[name], name).values[0]
        if own.levels is None:
            columns[name] = np.r_[values, np.full(extra, values[0])]
        else:
            columns[name] = pd.Categorical.from_codes(np.r_[values, np.arange(extra) % len(own.levels)], own.levels)
    padded = data.take(np.r_[np.arange(len(data)), np.zeros(extra, int)])
    return replace(padded, units=pd.DataFrame(columns, padded.units.index), freq=np.r_[data.freq, np.zeros(extra, int)])
