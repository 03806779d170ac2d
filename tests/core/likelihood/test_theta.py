"""Logarithms come straight from the link, however far out the predictor is."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import awkward_data
from scipy import special

import cmrmodels as cmr
from cmrmodels.core.likelihood._theta import Linked, Logit
from cmrmodels.design import LINKS

ETA = np.array([[-800.0, -60, -7, 0.3, 7, 60, 250]])
LOGS = {
    "logit": (special.log_expit(ETA), special.log_expit(-ETA)),
    "probit": (special.log_ndtr(ETA), special.log_ndtr(-ETA)),
    "cloglog": (np.c_[-800, np.log(-np.expm1(-np.exp(ETA[:, 1:])))], -np.exp(ETA)),
}


@pytest.mark.parametrize("link", LOGS)
def test_logarithms_are_not_those_of_a_rounded_probability(link):
    with np.errstate(all="ignore"):
        found = (Logit if link == "logit" else Linked)(ETA, LINKS[link], None)
        assert_allclose(found.log, LOGS[link][0], rtol=1e-6)
        assert_allclose(found.log_complement, LOGS[link][1], rtol=1e-12, atol=1e-300)
        assert_allclose(found.complement, np.exp(LOGS[link][1]), rtol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "family",
    [
        "CJS",
        "Seniority",
        "Pradel",
        "JollySeber",
        "BandRecovery",
        "Occupancy",
        "DynamicOccupancy",
        "Closed",
        "RobustDesign",
    ],
)
def test_slopes_survive_rounding_with_gaps_and_removals(family, sign):
    """Far out, each failure of a certain event costs one unit of log-likelihood for each unit of the logit."""
    formula = "r ~ 1" if family == "BandRecovery" else {}
    model = getattr(cmr, family).from_formula(formula, awkward_data(family))
    for number, name in enumerate(model.param_names):
        near, far = (np.where(np.arange(len(model.param_names)) == number, sign * eta, 0.1) for eta in (40, 45))
        slope = (model.loglike(far) - model.loglike(near)) / (sign * 5)
        assert np.isfinite(slope), name
        assert model.score(far)[number] == pytest.approx(slope, rel=1e-3, abs=1e-6), name
