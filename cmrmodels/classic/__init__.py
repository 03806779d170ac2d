"""Estimators and tests in closed form, which need no fitted model."""

from cmrmodels.classic._brownie import brownie_direct
from cmrmodels.classic._cjs_gof import cjs_gof
from cmrmodels.classic._community import CommunityDynamics
from cmrmodels.classic._community_result import CommunityDynamicsResult
from cmrmodels.classic._contingency import CARRY as CARRY
from cmrmodels.classic._contingency import LEAST_EXPECTED as LEAST_EXPECTED
from cmrmodels.classic._contingency import chi2_pvalue as chi2_pvalue
from cmrmodels.classic._gof_result import GofTest
from cmrmodels.classic._inputs import ratio as ratio
from cmrmodels.classic._jolly_seber import jolly_seber_direct
from cmrmodels.classic._leslie import leslie_test
from cmrmodels.classic._moments import moment_estimates
from cmrmodels.classic._multistate_gof import multistate_gof
from cmrmodels.classic._richness import RichnessResult, richness
from cmrmodels.classic._robust import robust_richness

__all__ = [
    "CommunityDynamics",
    "CommunityDynamicsResult",
    "GofTest",
    "RichnessResult",
    "brownie_direct",
    "cjs_gof",
    "jolly_seber_direct",
    "leslie_test",
    "moment_estimates",
    "multistate_gof",
    "richness",
    "robust_richness",
]
