import numpy as np
import pytest
from numpy.testing import assert_allclose
from plots.drawn import note, parts, points, ticks
from scipy import stats

import cmrmodels as cmr
from cmrmodels import datasets


@pytest.fixture(scope="module")
def res():
    return cmr.Pradel.from_formula("p ~ 1", datasets.fossil_record(60, 10)).fit()


def spans(ax, gid):
    return [(start[0], end[0], start[1]) for start, end in parts(ax, gid)[0].get_segments()]


def test_a_chart_of_sightings_is_sorted_and_named():
    table = {"ch": ["0110", "1001", "0000", "1100"], "freq": [1, 3, 1, 1], "genus": ["c", "b", "never", "a"]}
    ax = cmr.plots.range_chart(data := cmr.Histories(table))
    assert ticks(ax.yaxis) == ["a", "b (×3)", "c"] and spans(ax, "range") == [(1, 2, 0), (1, 4, 1), (2, 3, 2)]
    assert points(ax, "seen").tolist() == [[1, 0], [2, 0], [1, 1], [4, 1], [2, 2], [3, 2]]
    assert ticks(cmr.plots.range_chart(data, sort="last").yaxis) == ["a", "c", "b (×3)"]
    assert ticks(cmr.plots.range_chart(data, units=["a", "c"], sort=None).yaxis) == ["c", "a"]
    with pytest.raises(cmr.ModelError, match="No unit is named 'd'"):
        cmr.plots.range_chart(data, units=["d"])


def test_a_fit_extends_each_range_to_its_interval(res):
    ax = cmr.plots.range_chart(res, units={"taxon_group": "bivalve"}, alpha=0.2)
    ends = cmr.paleo.range_intervals(res, alpha=0.2).loc[[int(name) for name in ticks(ax.yaxis)]]
    assert len(ends) == (res.model.data.unit_data["taxon_group"] == "bivalve").sum()
    rows = np.arange(len(ends))
    assert spans(ax, "earliest") == list(zip(ends["first"], ends["earliest"], rows, strict=True))
    assert spans(ax, "latest") == list(zip(ends["last"], ends["latest"], rows, strict=True))
    assert list(points(ax, "open latest")[:, 1]) == list(rows[ends["open_latest"]])


def test_what_has_no_ranges():
    with pytest.raises(cmr.ModelError, match=r"Closed gives no intervals.*\.model\.data"):
        cmr.plots.range_chart(cmr.Closed.from_formula("p ~ 1", datasets.closed_trapping()).fit())
    with pytest.raises(cmr.ModelError, match="got Recoveries"):
        cmr.plots.range_chart(datasets.raup())
    with pytest.raises(cmr.DataError, match="m-array"):
        cmr.plots.range_chart(datasets.dippers())


def test_residuals_are_scaled_by_c_hat_and_sparse_cells_stand_apart(res):
    cells = res.residuals()
    ample = cells[cells["expected"] >= 2]
    ax = cmr.plots.diagnostics(res.with_c_hat(4))
    assert_allclose(points(ax, "cells"), np.c_[ample["expected"], ample["deviance"] / 2])
    assert len(points(ax, "sparse")) == len(cells) - len(ample) > 0
    assert_allclose(points(cmr.plots.diagnostics(res, "observed"), "cells"), ample[["expected", "observed"]])
    assert list(points(cmr.plots.diagnostics(res, x="released"), "cells")[:, 0]) == list(ample["released"])
    ax = cmr.plots.diagnostics(res, "qq")
    quantiles = stats.norm.ppf((np.arange(len(ample)) + 0.5) / len(ample))
    assert_allclose(sorted(points(ax, "cells").tolist()), np.c_[quantiles, sorted(ample["deviance"])], atol=1e-12)
    assert f"without {len(cells) - len(ample)} cells" in note(ax)


def test_the_cell_that_does_not_fit_is_named():
    data = cmr.Histories.from_marray([400] * 4, [[160, 30, 6, 1], [160, 30, 40], [160, 30], [160]])
    ax = cmr.plots.diagnostics(cmr.CJS.from_formula("phi ~ 1", data).fit())
    assert ax.texts[0].get_text() == "2, 5"


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "q"}, "'qq'"), ({"x": "relased"}, "'released'"), ({"kind": "qq", "x": "released"}, "takes no x=")],
)
def test_mistakes_in_diagnostics(res, options, message):
    with pytest.raises(cmr.ModelError, match=message):
        cmr.plots.diagnostics(res, **options)
