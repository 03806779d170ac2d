"""Files of counts at sites."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from cmrmodels.data import Counts
from cmrmodels.io._occasion_columns import choose_occasions, occasion_labels
from cmrmodels.io._table import parse_table, refuse_other_rows
from cmrmodels.io._text import PathLike, open_file
from cmrmodels.io._units import Units, naming_lines


def read_counts(
    path: PathLike,
    counts: str | Sequence[str] | slice = "y",
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **keywords: Any,
) -> Counts:
    """Read a CSV, TSV or Excel table with a row for each site, and a column of counts for each visit.

    A blank or ``NA`` is a visit that was not made. The other columns are covariates, and may include ``freq``.

    Parameters
    ----------
    path, sheet, encoding, decimal
        As for `read_histories`.
    counts : str, list of str or slice
        The prefix of the visits' columns, their names from first to last, or ``slice(first, last)``.
    **keywords
        ``time_data``, ``varying``, ``times`` and ``seasons``, as for `Counts`.

    Examples
    --------
    >>> import pathlib, tempfile, cmrmodels as cmr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "birds.csv")
    ...     _ = path.write_text("y1,y2,forest\\n0,3,0.1\\n12,NA,0.8\\n")
    ...     data = cmr.read_counts(path)
    >>> data.counts.tolist()
    [[0.0, 3.0], [12.0, nan]]
    """
    table = parse_table(open_file(path, encoding), sheet=sheet, decimal=decimal)
    refuse_other_rows(table)
    visits, freq = choose_occasions(table, counts, [], complete=True), table.find("freq")
    values = {name: table.numbers(name) if name in (*visits, freq) else table.values(name) for name in table.columns}
    units = Units(table.file, pd.DataFrame(values).rename(columns={freq: "freq"}), table.lines)
    if (blank := units.table[visits].isna()).any(axis=None) and not (units.table[visits] == 0).any(axis=None):
        units.refuse(
            blank.all(axis=1), "no visit has a count, and no count is 0. A blank means not visited: write 0 for none."
        )
    with naming_lines(units):
        return Counts(units.table, visits, **{"times": occasion_labels(visits, in_full=True)} | keywords)
