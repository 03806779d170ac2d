import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from plots.drawn import bars, legend, note, parts, points, series, ticks
from scipy.special import expit

import cmrmodels as cmr
from cmrmodels import datasets


def fit(family, formula, data, **options):
    return family.from_formula(formula, data, **options).fit()


@pytest.fixture(scope="module")
def dippers():
    return fit(cmr.CJS, "phi ~ sex * time, p ~ sex * time", datasets.dippers())


@pytest.fixture(scope="module")
def fossils():
    return fit(cmr.CJS, "phi ~ sealevel + size, p ~ taxon_group", datasets.fossil_record(300, 8))


def test_each_group_is_drawn_between_the_years_with_its_intervals(dippers):
    ax, table = dippers.plot("phi", alpha=0.1), dippers.predict("phi", alpha=0.1)
    assert legend(ax) == ["Female", "Male"] and ax.get_ylabel() == "Survival (phi)"
    for number, line in enumerate(series(ax)):
        own = table[table["sex"] == line.get_label()]
        assert_allclose(line.get_xydata(), np.c_[np.arange(1981.5, 1987), own["estimate"]])
        assert_allclose(bars(ax, number), np.c_[np.arange(1981.5, 1986), own[["lower", "upper"]][:-1]])


def test_the_inestimable_is_left_out_and_a_boundary_is_marked(dippers):
    ax = dippers.plot("p")
    assert [np.isnan(line.get_ydata()).tolist() for line in series(ax)] == [[False] * 5 + [True]] * 2
    assert_allclose(points(ax, "on a boundary"), [[1983, 1]], atol=1e-5)
    assert list(bars(ax, 1)[:, 0]) == [1982, 1983, 1984, 1985, 1986]
    assert legend(ax)[-1] == "on a boundary" and note(ax) == "what is not estimable is left out"


def test_a_plot_of_nothing_estimable_warns(dippers):
    with pytest.warns(cmr.CMRWarning, match="No value of 'p'"):
        assert "not estimable" in note(dippers.plot("p", at={"time": 1987}))


def test_a_fixed_value_is_a_cross_and_a_failed_fit_says_so():
    model = cmr.CJS.from_formula("phi ~ time, p ~ time", datasets.dippers(), fixed={"p": {1987: 0.9}})
    with pytest.warns(cmr.ConvergenceWarning):
        ax = model.fit(maxiter=1, restarts=0).plot(["phi", "p"])
    assert_allclose(points(ax, "fixed"), [[1987, 0.9]])
    assert legend(ax)[:2] == ["survival (phi)", "detection (p)"] and "NOT CONVERGED" in note(ax)


def test_an_effect_is_the_curve_of_the_coefficients_with_the_rest_at_their_means(fossils):
    ax, beta, data = cmr.plots.effect(fossils, "phi", "size"), fossils.params, fossils.model.data
    x, y = series(ax)[0].get_data()
    sealevel, size = data.time_data["sealevel"][:-1].mean(), data.unit_data["size"]
    assert_allclose(y, expit(beta["phi.Intercept"] + beta["phi.size"] * x + beta["phi.sealevel"] * sealevel))
    assert size.min() <= x[0] < size.quantile(0.02) and size.quantile(0.98) < x[-1] <= size.max()
    assert note(ax) == f"at sealevel = {sealevel:.3g}" and sorted(points(ax, "rug")[:, 0]) == sorted(size)
    ends = fossils.predict("phi", {"size": x, "sealevel": np.full(len(x), sealevel)})
    outline = parts(ax, "band")[0].get_paths()[0].vertices[: 2 * len(x), 1]
    assert_allclose(outline, np.r_[ends["lower"], ends["upper"][::-1]])


def test_values_in_at_make_the_series_of_a_derived_rate(fossils):
    ax, beta = cmr.plots.effect(fossils, "extinction_rate", "sealevel", at={"size": [-1, 1]}), fossils.params
    assert legend(ax) == ["size = -1", "size = 1"]
    x, y = series(ax)[1].get_data()
    assert_allclose(y, -np.log(expit(beta["phi.Intercept"] + beta["phi.size"] + beta["phi.sealevel"] * x)))


def test_groups_and_totals_have_an_axis_of_levels(fossils):
    ax = fossils.plot("p")
    assert ticks(ax.xaxis) == ["bivalve", "brachiopod", "trilobite"]
    assert_allclose(series(ax)[0].get_ydata(), fossils.predict("p")["estimate"])
    closed = fit(cmr.Closed, "p ~ sex", datasets.closed_trapping())
    assert_allclose(series(closed.plot("N", by="sex"))[0].get_ydata(), closed.derived("N", by="sex")["estimate"])


def test_time_chooses_the_derived_N_over_the_superpopulation():
    res = fit(cmr.JollySeber, "pent ~ time, N ~ 1", datasets.twenty_taxa())
    assert_allclose(series(res.plot("N"))[0].get_ydata(), res.predict("N")["estimate"])
    assert_allclose(series(res.plot("N", x="time"))[0].get_ydata(), res.derived("N")["estimate"])


def test_visits_lie_around_their_season_and_transitions_between_seasons():
    res = fit(cmr.DynamicOccupancy, "gamma ~ season, p ~ time", datasets.site_seasons(60, 3))
    gamma, p = series(res.plot(["gamma", "p"]))
    assert list(gamma.get_xdata()) == [1.5, 2.5]
    assert_allclose(p.get_xdata().reshape(3, 3).mean(axis=1), [1, 2, 3])
    assert_allclose(p.get_ydata(), res.predict("p")["estimate"])


def test_ages_with_the_same_estimates_share_a_series():
    res = fit(cmr.CJS, "phi ~ Time + I(Age > 0)", datasets.fossil_record(200, 6))
    assert legend(res.plot()) == ["Age = 0", "Age = 1 to 4"]


def test_unequal_intervals_space_named_occasions_and_labels_stay_text():
    data = datasets.fossil_record(200, 4)
    units = {"kind": np.where(data.unit_data["size"] > 0, "$\\bad{$", "_small")}
    data = cmr.Histories(data.ch, unit_data=units, times=["a", "b", "$c^$", "d"], intervals=[1, 4, 2])
    ax = fit(cmr.CJS, "phi ~ kind + time", data).plot()
    ax.figure.canvas.draw()
    assert list(ax.get_xticks()) == [0, 1, 5, 7] and list(series(ax)[0].get_xdata()) == [0.5, 3, 6]
    assert legend(ax) == ["\\$\\bad{\\$", " _small"] and ax.get_ylabel().endswith("per unit time")


def test_the_users_axes_limits_and_style_are_kept(dippers, plt):
    ax = plt.subplots()[1]
    ax.set_ylim(0, 0.5)
    assert dippers.plot("phi", ax=ax, at={"sex": "Male"}, c="red", label="males") is ax
    assert (ax.get_ylim(), legend(ax), series(ax)[0].get_color()) == ((0, 0.5), ["males"], "red")
    ax.figure.canvas.draw()
    assert parts(ax, "off scale")[0].get_text() == f" ↑ 4 values, to {np.nanmax(series(ax)[0].get_ydata()):.3g} "
    assert len(plt.get_fignums()) == 1


def test_a_title_clears_the_note(fossils):
    ax = cmr.plots.effect(fossils, "phi", "size")
    ax.set_title("Survival")
    ax.figure.canvas.draw()
    assert ax.title.get_window_extent().y0 >= parts(ax, "note")[0].get_window_extent().y1


def test_a_model_set_has_its_weights_and_its_average():
    fits = cmr.fit_set(cmr.CJS, {"phi": ["1", "flood", "time", "sex"]}, datasets.dippers(), c_hat=1.2)
    ax, weights = fits.plot(most=2), fits.weights
    assert ticks(ax.yaxis) == [*weights.index[:2], "2 more"] and ax.get_xlabel() == "QAICc weight"
    assert_allclose([bar.get_width() for bar in ax.patches], [*weights[:2], weights[2:].sum()])
    ax, rows = fits.plot("phi", at={"sex": "Male"}, most=4), pd.DataFrame({"time": range(1981, 1987), "sex": "Male"})
    members = [fits[name].predict("phi", rows)["estimate"] for name in weights.index]
    assert_allclose([line.get_ydata() for line in parts(ax, "member")], members)
    assert_allclose(series(ax)[0].get_ydata(), weights.to_numpy() @ members)
    with pytest.raises(cmr.ModelError, match="For one fit"):
        cmr.plots.model_set(fits.best)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"name": "ph"}, "Did you mean 'phi'"),
        ({"name": "extant"}, "range_chart"),
        ({"x": "taxon_group"}, "phi does not depend on 'taxon_group'"),
        ({"at": {"siz": 1}}, "Did you mean 'size'"),
        ({"at": ["size"]}, "must be a mapping"),
        ({"at": {"size": range(20)}}, "at most 12"),
        ({"by": "size"}, "not a total"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"ax": [1, 2]}, r"axes\[0\]"),
    ],
)
def test_a_mistake_names_its_cause_and_leaves_no_figure(fossils, plt, options, message):
    with pytest.raises(cmr.ModelError, match=message):
        fossils.plot(**options)
    assert not plt.get_fignums()


def test_a_model_that_is_not_fitted_and_a_missing_matplotlib(fossils, monkeypatch):
    with pytest.raises(cmr.ModelError, match="Fit it first"):
        cmr.plots.estimates(fossils.model)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(cmr.MissingExtraError, match="'plot'"):
        fossils.plot()


def test_a_quantity_that_changes_by_itself_is_drawn_through_time_or_says_when_it_is_held():
    deer = fit(cmr.KnownFate, "phi ~ mass", datasets.collared_deer())
    [curve] = series(deer.plot(at={"mass": 0}))
    assert_allclose(curve.get_ydata(), expit(deer.params["phi.Intercept"]) ** np.arange(1, 13))
    assert note(deer.plot(x="mass")) == "at time = 6"
    assert note(deer.plot("extinction_rate")) == ""
    sites = fit(cmr.DynamicOccupancy, "psi ~ forest", datasets.site_seasons())
    assert note(sites.plot("projected_occupancy", x="forest")).startswith("at season = ")
