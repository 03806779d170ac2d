"""The result of a goodness-of-fit test."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cmrmodels._util import check_alpha
from cmrmodels.classic._text import p_text, report, table_text

# A longer table of cells is cut down in the summary.
_MOST_ROWS, _SHOWN = 40, 15


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GofTest:
    """The result of any goodness-of-fit test in the library.

    Attributes
    ----------
    name : str
        Which test this is.
    statistic : float
    df : float
        The degrees of freedom. NaN where the P value comes from simulation, and 0 if the data leave nothing to test.
    pvalue : float
        NaN if the data leave nothing to test.
    c_hat : float
        The estimate of overdispersion: 1 if the model fits. NaN where the test gives none.
    table : DataFrame
        The parts of the statistic.
    interpretation : str
        What a failure of this test suggests, in plain words.
    n_simulated : int or None
        For a test by simulation, the number of replicates that P rests on.
    n_failed : int or None
        For a test by simulation, the number of replicates that could not be fitted.
    details : DataFrame or None
        A finer breakdown than ``table``, where the test has one.
    notes : tuple of str
        What else the reader of this result should know, such as data that the test left out.

    Examples
    --------
    >>> import pandas as pd, cmrmodels as cmr
    >>> cmr.GofTest(name="My test", statistic=3.0, df=2, pvalue=0.2231, c_hat=1.5, table=pd.DataFrame())
    My test: statistic = 3.000, df = 2, P = 0.223, c-hat = 1.500
    """

    name: str
    statistic: float
    df: float
    pvalue: float
    c_hat: float
    table: pd.DataFrame
    interpretation: str = ""
    n_simulated: int | None = None
    n_failed: int | None = None
    details: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    def summary(self, *, alpha: float = 0.05) -> str:
        """The test, its table, and what the outcome at level `alpha` means."""
        check_alpha(alpha)
        table, notes = self.table, [self._verdict(alpha), *self.notes]
        if len(table) > _MOST_ROWS and {"observed", "statistic"} <= set(table):
            notes.insert(0, f"These {_SHOWN} of the {len(table):,} rows of .table add most to the statistic.")
            table = table.nlargest(_SHOWN, "statistic")
        return report([repr(self), *[table_text(table)] * bool(len(table))], notes)

    def plot(self, *, figure: Any = None) -> Any:
        """Plot the test of finds or of places. See `cmrmodels.plots.goodness_of_fit`."""
        from cmrmodels.plots import goodness_of_fit

        return goodness_of_fit(self, figure=figure)

    def _verdict(self, alpha: float) -> str:
        level = f"the {100 * alpha:g}% level"
        if math.isnan(self.pvalue):
            if math.isnan(self.c_hat):
                return "This test gives no P value for these data, so it says nothing for or against the model."
            return "A c-hat above 1 suggests overdispersion, but says nothing of whether chance could explain it."
        # A P value from simulation can equal alpha, and the test has its level only if that rejects.
        if self.pvalue <= alpha:
            return f"The test rejects the model at {level}. {self.interpretation}"
        if self.n_simulated is not None and 1 / (self.n_simulated + 1) > alpha:
            return (
                f"With so few replicates the test could not reject any model at {level}. "
                f"It needs n_boot={math.ceil(1 / alpha) - 1} at the very least."
            )
        return f"The test finds no lack of fit at {level}."

    def __repr__(self) -> str:
        parts = [f"statistic = {self.statistic:{'.3f' if self.statistic < 1e9 else '.4g'}}"]
        if not math.isnan(self.df):
            parts.append(f"df = {self.df:.10g}")
        parts.append(p_text(self.pvalue))
        if not math.isnan(self.c_hat):
            parts.append(f"c-hat = {self.c_hat:.3f}")
        if self.n_failed:
            parts.append(f"failed replicates: {self.n_failed:,}")
        return f"{self.name}: {', '.join(parts)}"
