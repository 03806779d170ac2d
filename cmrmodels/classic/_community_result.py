"""The results of `CommunityDynamics.fit`."""

from dataclasses import dataclass

import pandas as pd

from cmrmodels.classic._text import report, table_text


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CommunityDynamicsResult:
    """Estimates of how a community changed.

    Attributes
    ----------
    table : DataFrame
        A row for each quantity, with ``estimate``, the bootstrap's ``se``, ``lower`` and ``upper``, and ``naive``,
        the value if every species present had been seen. With more than two periods the index is
        ``(start, end, quantity)``.
    tests : DataFrame
        Two tests of equal detection in the two periods, with ``statistic``, ``df`` and ``pvalue``: ``frequencies``
        (χ² on the table of f1, f2, …) and ``mean_detection`` (z for ``p1 - p2``, from the bootstrap).
    method : str
    n_boot : int
    alpha : float
    notes : tuple of str
        Which estimates were moved to a limit, and why any value is missing.
    """

    table: pd.DataFrame
    tests: pd.DataFrame
    method: str
    n_boot: int
    alpha: float
    notes: tuple[str, ...]

    def summary(self) -> str:
        """The estimates, the tests of equal detection and the notes."""
        head = (
            f"Community dynamics (method={self.method!r}), with {100 * (1 - self.alpha):g}% intervals from "
            f"{self.n_boot:,} bootstrap replicates"
        )
        return report([head, table_text(self.table), f"Tests of equal detection\n{table_text(self.tests)}"], self.notes)

    def __repr__(self) -> str:
        return self.summary()
