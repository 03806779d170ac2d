"""The spatial likelihoods against sums that are written out, and what follows from them."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import gradient
from scipy.special import expit

import cmrmodels as cmr

pytestmark = pytest.mark.filterwarnings("ignore:A (wider|finer) mask")

TRAPS = pd.DataFrame({"detector": list("ABC"), "x": [0, 30, 10], "y": [0, 0, 35], "bait": [0.0, 1.0, 0.5]})
CELLS = pd.DataFrame({"x": [-10, 20, 45, 0, 30], "y": [-5, -5, 10, 30, 40], "wet": [0.3, -1, 0.5, 1, 0]})
AREAS = np.array([[0.1, 0.2, 0.1, 0.15, 0], [0.1, 0.2, 0.1, 0.15, 0.1], [0, 0.2, 0.1, 0.15, 0.1]])
LENGTHS, INTERVALS = [2, 3, 1], [1, 0.5]
USAGE = np.array([[1, 1, 0], [1, 2, 1], [0.5, 1, 1], [1, 0, 1], [1, 1, 1], [1, 1, 3]])
SEASON = np.repeat(range(3), LENGTHS)
BAIT = TRAPS["bait"].tolist()
DISTANCES = [[math.dist(a, b) for b in CELLS[["x", "y"]].to_numpy()] for a in TRAPS[["x", "y"]].to_numpy()]
SHAPES = ["halfnormal", "exponential", "hazard_halfnormal", "hazard_exponential"]


def survey(kind, seed=0, units=9):
    """Counts as units × occasions × detectors, each unit's covariate and occasion of death, and the same as data."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.25, (units, *USAGE.shape)) * (USAGE > 0)
    counts[0, :2] = [[1, 0, 0], [0, 1, 0]]
    counts = counts if kind == "count" else np.minimum(counts, 1)
    counts = counts * (counts.cumsum(axis=2) == 1) if kind == "multi" else counts
    counts = counts[counts.any(axis=(1, 2))]
    size = rng.normal(size=len(counts)).round(2)
    death = np.array([np.flatnonzero(own.any(axis=1))[-1] if i % 3 == 1 else 9 for i, own in enumerate(counts)])
    unit, t, k = np.argwhere(counts).repeat(counts[counts > 0], axis=0).T
    records = {"unit": unit, "season": SEASON[t], "occasion": t - np.searchsorted(SEASON, SEASON[t]) + 1}
    records |= {"detector": TRAPS["detector"].to_numpy()[k], "size": size[unit], "dead": t == death[unit]}
    mask = pd.concat([CELLS.assign(season=s, area=own)[own > 0] for s, own in enumerate(AREAS)])
    mask = mask.sort_index(kind="stable").reset_index(drop=True)
    design = {"usage": pd.DataFrame(USAGE.T).assign(detector=list("ABC")), "mask": mask, "intervals": INTERVALS}
    return (
        counts,
        size,
        death,
        cmr.Captures(records, TRAPS, detector=kind, occasions=dict(enumerate(LENGTHS)), **design),
    )


class Truth:
    def __init__(self, model, kind, shape, seed=1):
        rng = np.random.default_rng(seed)
        centres = {"sigma": 3.2, "move": 3.0, "D": 2, "phi": 0.6, "lambda": 0.1}
        self.params = {
            name: rng.normal(centres.get(name.split(".")[0], -1) * name.endswith("Intercept"), 0.2)
            for name in model.param_names
        }
        self.kind, self.shape = kind, shape

    def eta(self, param, **values):
        return sum(self.params.get(f"{param}.{name}", 0) * own for name, own in {"Intercept": 1, **values}.items())

    def season(self, counts, s, m, size, death=9):
        """The probability of the counts of season s, with the centre in cell m."""
        found, before = 1.0, np.zeros(3, bool)
        for step, t in enumerate(t for t in np.flatnonzero(s == SEASON) if t <= death):
            h = np.zeros(3)
            for k, bait in enumerate(BAIT):
                at = {"seen": before.any(), "seen_here": before[k], "bait": bait, "size": size, "Time": step}
                z = DISTANCES[k][m] / np.exp(self.eta("sigma", **at))
                shape = np.exp(-z if self.shape.endswith("exponential") else -z * z / 2)
                own = np.exp(self.eta("lambda0", **at)) * shape
                h[k] = USAGE[t, k] * (
                    own if "hazard" in self.shape else -np.log(1 - expit(self.eta("g0", **at)) * shape)
                )
            y = counts[t]
            if self.kind == "count":
                found *= np.prod(h**y * np.exp(-h) / [math.factorial(own) for own in y])
            elif self.kind == "proximity":
                found *= np.prod(np.where(y, 1 - np.exp(-h), np.exp(-h)))
            else:
                found *= (1 - np.exp(-h.sum())) * h @ y / h.sum() if y.any() else np.exp(-h.sum())
            before |= y > 0
        return found

    def over_cells(self, counts, s, size, death=9):
        return np.array([self.season(counts, s, m, size, death) for m in range(len(CELLS))])

    def lives(self, counts, size, death):
        """The sum over the season of entry, the last season alive, and the centre in each season between."""
        phi = expit(self.eta("phi", size=size))
        growth = np.exp(self.eta("lambda")) if "lambda.Intercept" in self.params else phi + np.exp(self.eta("f"))
        phi, growth = phi ** np.array(INTERVALS), growth ** np.array(INTERVALS)
        entry = np.r_[1, (growth - phi) * np.r_[1, growth[0]]]
        squares = ((CELLS[["x", "y"]].to_numpy()[:, None] - CELLS[["x", "y"]].to_numpy()) ** 2).sum(axis=2)
        kernel = np.exp(-squares / (2 * np.exp(2 * self.eta("move", size=size))))
        steps = [
            kernel * own / (kernel @ own)[:, None] if "move.Intercept" in self.params else np.eye(5) for own in AREAS
        ]
        emission, seen = [self.over_cells(counts, s, size, death) for s in range(3)], SEASON[counts.any(axis=1)]
        total = 0.0
        for first, last in itertools.combinations_with_replacement(range(3), 2):
            if ((seen < first) | (seen > last)).any() or (death < 9 and last > seen.max()):
                continue
            life = (
                entry[first] / entry.sum() * phi[first:last].prod() * (1 if last == 2 or death < 9 else 1 - phi[last])
            )
            for path in itertools.product(range(5), repeat=last - first + 1):
                moves = math.prod(steps[first + i + 1][a, b] for i, (a, b) in enumerate(itertools.pairwise(path)))
                found = math.prod(emission[first + i][m] for i, m in enumerate(path))
                total += life * AREAS[first, path[0]] / AREAS[first].sum() * moves * found
        return total


def check_derivatives(model, params):
    at = np.array(list(params.values()))
    assert_allclose(model.score(at), gradient(model.loglike, at), rtol=1e-5, atol=1e-6)
    assert_allclose(model.hessian(at), gradient(model.score, at), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize(("kind", "shape"), list(zip(["multi", "proximity", "count", "multi"], SHAPES, strict=True)))
def test_closed_likelihood_is_the_sum_over_centres(kind, shape, full):
    counts, size, death, data = survey(kind)
    height = "lambda0" if "hazard" in shape else "g0"
    formula = f"{height} ~ seen + seen_here + bait, " + ("sigma ~ Time, D ~ wet" if full else "sigma ~ size + seen")
    model = cmr.Spatial.from_formula(formula, data, detection=shape)
    truth, expected = Truth(model, kind, shape), 0.0
    for s in range(3):
        weight = AREAS[s] * np.exp(truth.eta("D", wet=CELLS["wet"].to_numpy()))
        expected -= full * weight @ (1 - truth.over_cells(0 * counts[0], s, 0))
        for own, x, end in zip(counts, size, death, strict=True):
            if own[s == SEASON].any():
                seen = 1 if full else weight @ (1 - truth.over_cells(0 * own, s, x))
                expected += np.log(weight @ truth.over_cells(own, s, x, end) / seen)
    assert model.loglike(truth.params) == pytest.approx(expected, rel=1e-10)
    check_derivatives(model, truth.params)


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("multi", "phi ~ size, lambda0 ~ seen"),
        ("proximity", "lambda ~ 1, lambda0 ~ seen_here, move ~ 1"),
        ("count", "phi ~ size, sigma ~ size, move ~ size"),
    ],
)
def test_open_likelihood_is_the_sum_over_lives_and_paths(kind, formula):
    counts, size, death, data = survey(kind, units=6)
    model = cmr.SpatialJollySeber.from_formula(formula, data)
    truth = Truth(model, kind, "hazard_halfnormal")
    each = [
        np.log(truth.lives(own, x, end) / (1 - truth.lives(0 * own, x, 9)))
        for own, x, end in zip(counts, size, death, strict=True)
    ]
    assert_allclose(model.loglikeobs(truth.params), each, rtol=1e-9)
    check_derivatives(model, truth.params)


def test_a_lattice_moves_centres_as_any_other_mask_does():
    data = cmr.datasets.netting_seasons(30, 3, move=40)
    mask, found = data.mask[::5], []
    for jitter in (0, 1e-4):
        own = mask.assign(x=mask["x"] + jitter * np.sin(mask.index), area=0.3)
        model = cmr.SpatialJollySeber.from_formula(
            "move ~ 1", cmr.Captures(data.to_frame(), data.detectors, detector="proximity", mask=own)
        )
        found.append(model.hessian([0.5, -1, -2, 3.8, 3.7]))
    assert_allclose(*found, rtol=1e-4, atol=1e-5)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(["multi", "proximity"]), st.sampled_from(["", "move ~ 1"]), st.integers(0, 100))
def test_probabilities_of_all_histories_add_up_to_1(kind, more, seed):
    outcomes = [(0, 0), (1, 0), (0, 1), (1, 1)][: 3 + (kind == "proximity")]
    unit, t, k = np.argwhere(np.array(list(itertools.product(outcomes, repeat=3)))).T
    records = {"unit": unit, "season": t // 2, "occasion": t % 2 + 1, "detector": np.array(["A", "B"])[k]}
    data = cmr.Captures(records, TRAPS[:2], detector=kind, mask=CELLS, cell_area=0.1)
    model = cmr.SpatialJollySeber.from_formula(f"lambda0 ~ seen_here, sigma ~ mixture, {more}".strip(", "), data)
    assert np.exp(model.loglikeobs(Truth(model, kind, "", seed).params)).sum() == pytest.approx(1)


@pytest.fixture(scope="module")
def grid():
    return cmr.datasets.trapping_grid(5, 5, 15)


@pytest.fixture(scope="module")
def fits(grid):
    return {formula: cmr.Spatial.from_formula(formula, grid).fit() for formula in ("D ~ 1", "g0 ~ 1", "D ~ forest")}


def test_conditional_and_full_fits_agree_on_a_constant_density(fits):
    full, conditional = fits["D ~ 1"], fits["g0 ~ 1"]
    for table in (full.derived("D"), conditional.derived("D")):
        assert_allclose(table[["estimate", "se"]], full.predict("D")[["estimate", "se"]], rtol=1e-4)
    area = conditional.derived("effective_area")["estimate"].item()
    assert conditional.nobs / area == pytest.approx(full.predict("D")["estimate"].item(), 1e-5)
    with pytest.raises(cmr.ModelError, match="full likelihood with D"):
        full.compare_lr_test(conditional)


def test_abundance_in_regions(grid, fits):
    res, mask = fits["D ~ forest"], grid.mask
    cells = res.predict("D", mask)["estimate"] * mask["area"]
    assert res.derived("N")["estimate"].item() == pytest.approx(cells.sum())
    square = [(940, 940), (1060, 940), (1060, 1060), (940, 1060)]
    inside = fits["D ~ 1"].derived("N", by={"plot": square})
    assert inside["estimate"].item() == pytest.approx(1.44 * fits["D ~ 1"].predict("D")["estimate"].item())
    with pytest.warns(cmr.DataWarning, match="of the region 'far' is outside the mask"):
        res.derived("N", by={"far": [(940, 940), (2000, 940), (2000, 1060)]})
    zoned = cmr.Captures(grid.to_frame(), grid.detectors, detector="multi", mask=mask.assign(west=mask["x"] < 1000))
    halves = cmr.Spatial.from_formula("D ~ forest", zoned).fit().derived("N", by="west")
    assert_allclose(halves["estimate"], cells.groupby(mask["x"] < 1000).sum(), rtol=1e-6)


def test_a_centre_is_the_posterior_mean():
    counts, _, _, data = survey("count", units=30)
    res = cmr.Spatial.from_formula("D ~ wet, lambda0 ~ 1", data, fixed={"sigma": 25}).fit()
    truth = Truth(res.model, "count", "hazard_halfnormal")
    truth.params = {**res.params, "sigma.Intercept": np.log(25)}
    weight = AREAS[0] * np.exp(truth.eta("D", wet=CELLS["wet"].to_numpy())) * truth.over_cells(counts[0], 0, 0)
    found = res.derived("centre").query("unit == '0 (0)'")
    assert_allclose(found["estimate"], weight @ CELLS[["x", "y"]] / weight.sum())


def test_the_date_line_is_no_edge():
    data = cmr.paleo.grid_occurrences(cmr.datasets.fossil_ranges(drift=0).query("early_interval == 'Danian'"))

    def turned(table):
        return table.assign(x=(table["x"] + 360) % 360 - 180)

    other = cmr.Captures(
        data.to_frame(), turned(data.detectors), detector="proximity", usage=data.usage, mask=turned(data.mask),
        coordinates="degrees",
    )  # fmt: skip
    first, second = (cmr.Spatial.from_formula("D ~ 1, lambda0 ~ 1", own).fit() for own in (data, other))
    assert second.llf == pytest.approx(first.llf)
    assert_allclose(second.derived("centre")["se"], first.derived("centre")["se"], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "poor", "good"),
    [("wider", (45, 12), (110, 12)), ("finer", (110, 45), (110, 12))],
)
def test_a_poor_mask_draws_a_warning_of_about_the_true_change(grid, name, poor, good):
    def fit(buffer, spacing, **more):
        data = cmr.Captures(grid.to_frame(), grid.detectors, detector="multi", buffer=buffer, spacing=spacing, **more)
        return cmr.Spatial.from_formula("D ~ 1", data).fit()

    with pytest.warns(cmr.CMRWarning, match=f"A {name} mask would change the density"):
        res = fit(*poor)
    better = fit(*good)
    assert "mask would" in str(res.summary()) and "mask would" not in str(better.summary())
    change = better.predict("D")["estimate"].item() / res.predict("D")["estimate"].item() - 1
    assert res.mask_check().loc[name, "change"] == pytest.approx(change, rel=0.3)
    assert "wider" not in fit(*poor, habitat="mask").mask_check().index


@pytest.mark.parametrize("family", [cmr.Spatial, cmr.SpatialJollySeber])
def test_simulated_units_have_the_probabilities_of_the_likelihood(family):
    """The score has the mean 0 under the model."""
    _, _, _, data = survey("proximity", units=6)
    records = pd.concat([data.to_frame().assign(unit=lambda own, n=n: own["unit"] + 10 * n) for n in range(300)])
    design = {"usage": data.usage, "mask": data.mask, "intervals": INTERVALS, "occasions": LENGTHS}
    many = cmr.Captures(records.drop(columns="dead"), TRAPS, detector="proximity", **design)
    formula = "lambda0 ~ seen + seen_here, " + ("D ~ wet" if family is cmr.Spatial else "move ~ 1")
    params = Truth(model := family.from_formula(formula, many), "", "").params
    params |= {"D.Intercept": 7.5} if family is cmr.Spatial else {}
    again = family.from_formula(formula, model.simulate(params, seed=1))
    score = again.score(params)
    assert score @ np.linalg.solve(-again.hessian(params), score) < 20


def test_the_number_of_units_varies_only_with_a_density(fits):
    numbers = {name: {fits[name].simulate(seed=seed).n_units for seed in range(5)} for name in ("D ~ 1", "g0 ~ 1")}
    assert numbers["g0 ~ 1"] == {fits["g0 ~ 1"].nobs} and len(numbers["D ~ 1"]) > 2


def test_the_test_of_places_sees_a_return_to_the_same_trap(grid, fits):
    model = cmr.Spatial.from_formula("D ~ 1, g0 ~ seen_here", grid)
    happy = model.simulate({**fits["D ~ 1"].params, "g0.seen_here": 3}, seed=1)
    test = cmr.Spatial.from_formula("D ~ 1", happy).fit().gof(n_boot=39, seed=1)
    assert test.pvalue <= 0.05 and "seen_here" in test.interpretation
    assert fits["D ~ forest"].gof(n_boot=39, seed=1).pvalue > 0.05


def test_detection_functions_can_be_ranked_but_are_not_nested(grid, fits):
    other = cmr.Spatial.from_formula("D ~ forest", grid, detection="exponential").fit()
    assert len(cmr.ModelSet([fits["D ~ forest"], other]).table()) == 2
    with pytest.raises(cmr.ModelError, match="not nested"):
        other.compare_lr_test(fits["D ~ 1"])
    assert cmr.fit_set(cmr.Spatial, ["D ~ forest"], grid, detection="exponential").best.llf == pytest.approx(other.llf)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("D ~ 1, g0 ~ sex", {}, "each of its groups needs its own D"),
        ("D ~ mixture", {}, "counts units that were never seen"),
        ("g0 ~ forest", {}, "its axes are"),
        ("g0 ~ seen_last", {}, "cannot depend on 'seen_last'"),
        ("lambda0 ~ 1", {"detection": "halfnormal"}, "pass detection='hazard_halfnormal'"),
        ("g0 ~ 1", {"detection": "normal"}, "Did you mean 'halfnormal'"),
    ],
)
def test_bad_models(grid, formula, options, message):
    with pytest.raises(cmr.CMRError, match=message):
        cmr.Spatial.from_formula(formula, grid, **options)


def test_other_data_and_other_families(grid, fits):
    for call, message in [
        (lambda: cmr.Closed.from_formula("p ~ 1", grid), r"data.histories\(\)"),
        (lambda: cmr.Spatial.from_formula("g0 ~ 1", grid.histories()), "needs cmr.Captures"),
        (lambda: cmr.Spatial.from_formula("g0 ~ 1", grid.to_frame()), "needs the detectors too"),
        (lambda: cmr.SpatialJollySeber.from_formula("phi ~ 1", grid), "at least two seasons"),
        (fits["D ~ 1"].history_table, "nearly every history is unique"),
        (lambda: fits["D ~ 1"].gof("bootstrap", n_boot=3), "nearly every history is unique"),
        (cmr.Closed.from_formula("p ~ 1", grid.histories()).fit().mask_check, "Only a spatial fit"),
    ]:
        with pytest.raises(cmr.CMRError, match=message):
            call()


def test_sigma_needs_a_recapture_at_another_place(grid):
    records = grid.to_frame()
    stayed = records.assign(detector=records.groupby("unit")["detector"].transform("first"))
    data = cmr.Captures(stayed, grid.detectors, detector="single", mask=grid.mask)
    with pytest.raises(cmr.DataError, match="sigma cannot be estimated"):
        cmr.Spatial.from_formula("D ~ 1", data)
    summary = str(cmr.Spatial.from_formula("D ~ 1", data, fixed={"sigma": 25}).fit().summary())
    assert "fitted as multi-catch" in summary


def test_maps(grid, fits):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    res = fits["D ~ forest"]

    def drawn(ax, gid):
        return next(own for own in (*ax.lines, *ax.collections) if own.get_gid() == gid)

    assert len(drawn(cmr.plots.captures(grid), "detections").get_offsets()) == len(grid.to_frame())
    assert_allclose(drawn(res.plot("density"), "density").get_array(), res.predict("D", grid.mask)["estimate"])
    centres = res.derived("centre")["estimate"].to_numpy().reshape(-1, 2)
    assert_allclose(np.array(drawn(res.plot("centres"), "centres").get_data(), float).T, centres)
    distance, curve = drawn(res.plot("detection_function"), "estimate").get_data()
    g0, sigma = (res.predict(name)["estimate"].item() for name in ("g0", "sigma"))
    assert_allclose(curve, g0 * np.exp(-((distance / sigma) ** 2) / 2))
    averaged = cmr.ModelSet([res, fits["D ~ 1"]])
    assert_allclose(
        drawn(averaged.plot("density"), "density").get_array(), averaged.predict("D", grid.mask)["estimate"]
    )
    assert "detectors" in res.gof(n_boot=3, seed=1).plot()
    with pytest.raises(cmr.ModelError, match="Without D in the formula"):
        fits["g0 ~ 1"].plot("density")
    pyplot.close("all")


@pytest.mark.parametrize("lon", [-71.3, 179.998])
def test_a_small_grid_in_degrees_gives_what_it_does_in_metres(lon):
    data, per_degree = cmr.datasets.trapping_grid(4, 4, 30, seed=2), 111_195
    east, north = (data.detectors[axis] - data.detectors[axis].min() for axis in "xy")
    traps = data.detectors[["detector"]].assign(lon=lon + 2 * (east + 130) / per_degree, lat=60 + north / per_degree)
    traps["lon"] = (traps["lon"] + 180) % 360 - 180
    flat, globe = (
        cmr.Spatial.from_formula("D ~ 1", cmr.Captures(data.to_frame(), own, detector="multi")).fit()
        for own in (data.detectors, traps)
    )
    assert globe.predict("D")["estimate"].item() == pytest.approx(100 * flat.predict("D")["estimate"].item(), 1e-3)
    for name in ("captures", "centres"):
        ax = globe.plot(name)
        assert np.ptp(ax.get_xlim()) < 0.02
        ax.figure.canvas.draw()
        box = ax.get_tightbbox()
        assert box.x0 >= 0 and box.x1 <= ax.figure.bbox.x1


def test_a_set_names_the_detection_functions_and_a_summary_shows_the_constants(grid, fits):
    other = cmr.Spatial.from_formula("g0 ~ 1", grid, detection="exponential").fit()
    assert list(cmr.ModelSet([fits["g0 ~ 1"], other])) == ["g0 ~ 1, sigma ~ 1", "g0 ~ 1, sigma ~ 1 (exponential)"]
    res = cmr.Spatial.from_formula("D ~ x", grid).fit()
    assert f"{res.predict('sigma')['estimate'].item():.4f}" in str(res.summary())
