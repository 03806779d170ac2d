"""The files in format_1/ are what users have. If one of these tests fails, mend the reader, and never the files."""

import json
from pathlib import Path

import numpy as np
import pytest
from storage.saved_cases import CASES, answers

import cmrmodels as cmr

# Loading warns if the likelihood, the count of parameters or a standard error is not what the file records.
pytestmark = pytest.mark.filterwarnings("error::cmrmodels.exceptions.CMRWarning")
FOLDER = Path(__file__).parent / "format_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_a_file_gives_the_numbers_of_the_fit_that_was_saved(name):
    found, expected = answers(cmr.load(FOLDER / f"{name}.cmr")), EXPECTED[name]
    assert found.keys() == expected.keys()
    for key, wanted in expected.items():
        # Standard errors may come from numerical derivatives, which a later release is free to take differently.
        tolerance = {"rtol": 5e-3 if key.endswith(" se") else 1e-5, "atol": 1e-4}
        np.testing.assert_allclose(np.array(found[key], float), np.array(wanted, float), **tolerance, err_msg=key)


def test_the_dippers_have_the_published_likelihood_and_their_settings():
    fits = cmr.load(FOLDER / "model_set.cmr")
    assert fits["constant"].llf == pytest.approx(-333.4188, abs=1e-4)
    assert (fits.criterion, fits.c_hat, fits.count_c_hat, list(fits.failures)) == ("aic", 1.3, True, ["typo"])


def test_labels_and_reports():
    data = cmr.load(FOLDER / "labels.cmr").model.data
    assert (data.unit_data.index.name, data.unit_data.index[3], data.times[1].year) == ("genus", "gén 003", 2002)
    assert list(data.unit_data["taxon_group"].cat.categories) == ["trilobite", "none", "bivalve", "brachiopod"]
    binned = cmr.load(FOLDER / "binned.cmr").model.data
    assert binned.counts.to_numpy().sum() == binned.report.n_used < binned.report.n_occurrences
