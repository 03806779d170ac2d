"""Captures, their masks, and the ways to make them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cmrmodels as cmr
from cmrmodels.data import distances_between, equal_area_cells

TRAPS = pd.DataFrame({"detector": list("ABC"), "x": [500, 530, 560], "y": [800, 800, 830]})
RECORDS = pd.DataFrame({"unit": [7, 7, 9], "occasion": [1, 3, 2], "detector": list("ABC")}, index=[10, 11, 12])
USAGE = pd.DataFrame({"detector": list("ABC"), "1": 1, "2": [1, 1, 0], "3": 1})
MASK = pd.DataFrame(450 + 20.0 * np.indices((8, 8)).reshape(2, -1).T + [0, 300], columns=["x", "y"])


def make(records=RECORDS, traps=TRAPS, **options):
    return cmr.Captures(records, traps, **{"detector": "multi"} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"records": RECORDS.assign(detector=list("ABZ"))},
            "row 12 of the records is at the detector 'Z', which is not",
        ),
        ({"usage": USAGE}, "row 12 of the records is at the detector 'C', which was not set"),
        ({"records": RECORDS.assign(occasion=[1, 1, 2])}, "row 11 of the records is a second capture of 7"),
        ({"records": RECORDS.assign(occasion=1, detector="A"), "detector": "proximity"}, "row 11 .* repeats 7"),
        ({"records": RECORDS.assign(dead=[1, 0, 0])}, "row 11 of the records is a capture of 7 after its death"),
        ({"records": RECORDS.assign(unit=[7, None, 9])}, "row 11 of the records has no unit"),
        ({"occasions": 2}, "row 11 of the records is on occasion 3"),
        ({"traps": TRAPS.assign(detector=list("ABA"))}, "row 2 of the detectors has the label 'A' of an earlier"),
        ({"traps": TRAPS.assign(x=[-71.28, -71.27, -71.26], y=44.06)}, "look like degrees"),
        ({"traps": TRAPS.assign(x=[10, 20, 30], y=[40, 45, 50])}, "look like degrees"),
        ({"traps": TRAPS.assign(x=[-43.28, -43.27, -43.26], y=172.06)}, "look like degrees"),
        ({"coordinates": "degrees"}, "no longitude and latitude"),
        ({"records": RECORDS.assign(detector="A")}, "sigma cannot be estimated"),
        ({"mask": MASK, "cell_area": 400}, "their spacing makes it 0.04 hectares"),
        ({"mask": MASK + 1e5}, "Do their coordinates agree"),
        ({"mask": MASK, "buffer": 100}, "leave out either"),
        ({"buffer": 1e4, "spacing": 0.1}, r"A spacing of [\d.]+ m would do"),
        ({"detector": "camera"}, "detector='camera' is not known"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(cmr.DataError, match=message):
        make(**options)


def test_records_come_back_and_the_callers_are_unchanged():
    records = RECORDS.assign(season=["b", "b", "a"], dead=[False, True, False], sex=list("FFM"))
    before = records.copy()
    data = make(records, occasions={"b": 3, "a": 2})
    pd.testing.assert_frame_equal(records, before)
    assert data.to_frame()[list(records)].to_numpy().tolist() == records.to_numpy().tolist()
    assert data.seasons.tolist() == list("bbbaa")
    assert data.histories().ch.tolist() == ["10100", "00001"]
    assert data.subset({"sex": "M"}).to_frame()["detector"].tolist() == ["C"]


def test_a_buffer_is_a_disc_around_each_detector_within_the_habitat():
    one = {"records": RECORDS.assign(detector="A"), "traps": TRAPS[:1], "buffer": 100, "spacing": 2}
    assert make(**one).mask["area"].sum() == pytest.approx(np.pi, 0.01)
    east = [(500, 0), (2000, 0), (2000, 2000), (500, 2000)]
    assert make(**one, habitat=east).mask["area"].sum() == pytest.approx(np.pi / 2, 0.01)


def test_a_narrow_array_in_metres_is_not_taken_for_swapped_degrees():
    assert "ha in all" in repr(make(traps=TRAPS.assign(x=[-50, -50, 49], y=[-285, -255, -225])))


def test_detectors_may_move_between_seasons():
    traps = pd.concat([TRAPS.assign(season=1), TRAPS[:2].assign(season=2, y=[800, 900])])
    data = make(RECORDS.assign(season=[1, 1, 2], detector=list("ABB")), traps)
    assert data.to_frame()["detector"].tolist() == ["A", "B (1)", "B (2)"]
    assert data.usage.set_index("detector").sum(axis=1).tolist() == [5, 3, 3, 2]


def test_great_circles_and_equal_areas():
    assert_allclose(
        distances_between(np.array([[179.0, 0]]), np.array([[-179.0, 0], [5, 90]]), True), [[222.39, 10007.6]], 1e-4
    )
    rng = np.random.default_rng(0)
    points = np.c_[rng.uniform(-180, 180, 200_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 200_000)))]
    counts = np.bincount(equal_area_cells(points, 2000)[0])
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.35)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(-180, 360), st.floats(-90, 90), st.floats(100, 22_000), st.floats(150, 4000))
def test_a_buffer_on_the_globe_has_every_cell_within_it(lon, lat, buffer, spacing):
    one = pd.DataFrame({"detector": ["A"], "lon": [lon], "lat": [lat]})
    buffer, grid = max(buffer, 2 * spacing), np.mgrid[-180:180:0.5, -89.9:90:0.5].reshape(2, -1).T
    number, middles = equal_area_cells(grid, spacing)
    middles = middles[np.unique(number, return_index=True)[1]]
    near = middles[distances_between(np.array([[lon, lat]]), middles, True)[0] <= buffer]
    assert_allclose(make(RECORDS.assign(detector="A"), one, buffer=buffer, spacing=spacing).mask[["x", "y"]], near)


@pytest.mark.parametrize("lon", [-71.3, 180, 200])
def test_a_habitat_may_count_its_longitudes_as_the_detectors_do(lon):
    one = {"records": RECORDS.assign(detector="A"), "traps": {"detector": ["A"], "lon": [lon], "lat": [44]}}
    north = [(lon - 1, 44), (lon + 1, 44), (lon + 1, 45), (lon - 1, 45)]
    assert make(**one, buffer=1, spacing=0.02, habitat=north).mask["area"].sum() == pytest.approx(np.pi / 2, 0.02)


def test_a_field_table_with_dates_and_grids():
    traps = TRAPS.assign(grid=["n", "n", "s"])
    nights = pd.DataFrame({"grid": list("nnns"), "date": ["2014-06-01", "2014-06-02", "2014-06-03", "2014-06-02"]})
    records = pd.DataFrame({"tag": [7, 7, 9], "date": ["2014-06-01", "2014-06-03", "2014-06-02"], "trap": list("ABC")})
    data = cmr.Captures.from_records(records, traps, "tag", "date", "trap", surveys=nights, detector="single")
    assert data.to_frame()["occasion"].tolist() == [1, 3, 2]
    assert data.usage.iloc[:, 1:].to_numpy().tolist() == [[1, 1, 1], [1, 1, 1], [0, 1, 0]]
    with pytest.raises(cmr.DataError, match="row 1 of the records is on '2014-06-03', which is not in surveys"):
        cmr.Captures.from_records(records, traps, "tag", "date", "trap", surveys=nights.drop(2), detector="single")


def read(folder, captures, traps, **options):
    (folder / "capt.txt").write_text(captures)
    (folder / "trap.txt").write_text(traps)
    return cmr.read_captures(folder / "capt.txt", folder / "trap.txt", **{"detector": "multi"} | options)


SECR_TRAPS = "# Detector x y\nA 500 800 110 /1.5 oak\nB 530 800 111 / 2 ash\n"


def test_secrs_deaths_effort_covariates_and_empty_seasons(tmp_path):
    captures = "# Session ID Occasion Detector\n1 07 1 A F\n1 07 -3 B F\n2 NONE 3 0\n3 7 2 A M\n"
    data = read(tmp_path, captures, SECR_TRAPS, covariates=["sex"], detector_covariates=["height", "tree"])
    assert data.to_frame().to_numpy().tolist() == [
        [1, "07", 1, "A", False, "F"],
        [1, "07", 3, "B", True, "F"],
        [3, "7", 2, "A", False, "M"],
    ]
    assert data.usage.iloc[0, 1:].tolist() == [1, 1, 0] * 3
    assert data.detectors[["height", "tree"]].to_numpy().tolist() == [[1.5, "oak"], [2, "ash"]]


@pytest.mark.parametrize(
    ("captures", "message"),
    [
        ("1 7 1 A\n1 7 2 B\n\n1 8 3 A\n", "capt.txt, line 4: this row is at the detector 'A', which was not set"),
        ("1 7 1 A\n1 7 2\n1 8 1 B\n", "capt.txt, line 2: this line has 3 values"),
        ("1 7 1 500 800\n1 7 2 530 800\n1 8 1 531 800\n", "capt.txt, line 3: no detector is at 531, 800"),
        ("session id occ trap\n1 7 1 A\n", "line 1: 'occ' is no number.*needs a column 'detector'"),
        ("Unit,Occasion,Detector\n7,1,A\n7,2,Z\n", "capt.txt, line 3: this row is at the detector 'Z'"),
    ],
)
def test_a_bad_line_is_named(tmp_path, captures, message):
    with pytest.raises(cmr.DataError, match=message):
        read(tmp_path, captures, SECR_TRAPS)


@pytest.mark.filterwarnings("ignore:The records of one unit differ")
@pytest.mark.parametrize(("stem", "name"), [("secr_stoat", "stoat"), ("secr_", "demo")])
def test_secrs_own_files(shared, stem, name):
    mask = shared / "data" / f"spatial_{name}_mask.csv"
    files = [shared / "inputs" / f"{stem}{end}.txt" for end in ("capt", "trap")]
    tables = [shared / "data" / f"spatial_{name}{end}.csv" for end in ("", "_detectors")]
    one, other = (cmr.read_captures(*own, detector="multi", mask=mask) for own in (files, tables))
    params = {"g0.Intercept": -2, "sigma.Intercept": 4.5}
    assert cmr.Spatial(one).loglike(params) == pytest.approx(cmr.Spatial(other).loglike(params))


def test_fossils_on_a_grid():
    occurrences = pd.DataFrame(
        [
            (1, "Aus", "Danian", 179.9, 1), (2, "Aus", "Danian", 179.8, 2), (2, "Aus", "Danian", 179.8, 2),
            (3, "Aus", "Danian", -170, 1), (4, "Bus", "Thanetian", 179.9, 1), (5, None, "Thanetian", 179.9, 1),
            (6, "Cus", "Danian", None, None),
        ],
        columns=["collection_no", "genus", "early_interval", "paleolng", "paleolat"],
    )  # fmt: skip
    barren = occurrences[:1].assign(collection_no=9, early_interval="Selandian")
    with pytest.warns(cmr.DataWarning) as caught:
        data = cmr.paleo.grid_occurrences(occurrences, detector="count", collections=barren)
    assert "1 of 7 occurrences have no coordinates" in str(caught[0].message)
    assert data.seasons.tolist() == ["Danian", "Selandian", "Thanetian"]
    assert data.to_frame()["unit"].tolist() == ["Aus"] * 3 + ["Bus"]
    assert data.usage.iloc[:, 1:].to_numpy().tolist() == [[1, 0, 0], [2, 1, 2]]
    assert_allclose(data.mask["area"], 1e6, rtol=0.01)
    with pytest.raises(cmr.DataError, match="paleoloc"):
        cmr.paleo.grid_occurrences(occurrences.rename(columns={"paleolng": "lng"}))
