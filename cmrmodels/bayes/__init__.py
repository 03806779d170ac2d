"""Bayesian models, sampled by NUTS. Sampling needs the extra ``bayes``."""

from cmrmodels.bayes._multispecies import MultispeciesOccupancy
from cmrmodels.bayes._multispecies_results import MultispeciesResults
from cmrmodels.bayes._posterior import Posterior
from cmrmodels.bayes._simulate import simulate_multispecies

__all__ = ["MultispeciesOccupancy", "MultispeciesResults", "Posterior", "simulate_multispecies"]
