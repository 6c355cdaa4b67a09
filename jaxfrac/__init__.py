"""Fractional integration at any set of frequencies, in JAX.

Names load on first use, so that the command line can answer `--help` without starting JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "ARMA": "model.arma",
    "Bloomfield": "model.noise",
    "ConfidenceSet": "inference.confidence.result",
    "Filter": "model.filters",
    "Fit": "estimation.result",
    "Forecast": "estimation.forecast",
    "GARCH": "simulation.innovations",
    "LocalPower": "inference.power",
    "MemoryEstimate": "estimation.semiparametric",
    "Model": "model.model",
    "Noise": "model.noise",
    "Params": "model.model",
    "SeasonalResult": "inference.seasonal",
    "StudentT": "simulation.innovations",
    "Study": "simulation.study",
    "TestResult": "inference.result",
    "canova_hansen_test": "inference.canova_hansen",
    "conditional_loglik": "likelihood.functions",
    "confidence_set": "inference.confidence.inversion",
    "cycle": "model.filters",
    "dhf_test": "inference.dhf",
    "efficient_wald_test": "inference.wald",
    "fdf_test": "inference.wald",
    "fit": "estimation.fit",
    "hegy_test": "inference.hegy",
    "information": "likelihood.functions",
    "lm_test": "inference.lm",
    "local_power": "inference.power",
    "local_whittle": "estimation.semiparametric",
    "log_periodogram": "estimation.semiparametric",
    "lr_test": "inference.lr",
    "monte_carlo": "simulation.monte_carlo",
    "read_series": "reader.read",
    "regression_test": "inference.regression",
    "replicate": "simulation.replicate",
    "robinson_test": "inference.robinson",
    "score_test": "inference.own_likelihood",
    "scores": "likelihood.functions",
    "seasonal": "model.filters",
    "simulate": "simulation.process",
    "whittle_loglik": "likelihood.functions",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jaxfrac.estimation.fit import fit as fit
    from jaxfrac.estimation.forecast import Forecast as Forecast
    from jaxfrac.estimation.result import Fit as Fit
    from jaxfrac.estimation.semiparametric import MemoryEstimate as MemoryEstimate
    from jaxfrac.estimation.semiparametric import local_whittle as local_whittle
    from jaxfrac.estimation.semiparametric import log_periodogram as log_periodogram
    from jaxfrac.inference.canova_hansen import canova_hansen_test as canova_hansen_test
    from jaxfrac.inference.confidence.inversion import confidence_set as confidence_set
    from jaxfrac.inference.confidence.result import ConfidenceSet as ConfidenceSet
    from jaxfrac.inference.dhf import dhf_test as dhf_test
    from jaxfrac.inference.hegy import hegy_test as hegy_test
    from jaxfrac.inference.lm import lm_test as lm_test
    from jaxfrac.inference.lr import lr_test as lr_test
    from jaxfrac.inference.own_likelihood import score_test as score_test
    from jaxfrac.inference.power import LocalPower as LocalPower
    from jaxfrac.inference.power import local_power as local_power
    from jaxfrac.inference.regression import regression_test as regression_test
    from jaxfrac.inference.result import TestResult as TestResult
    from jaxfrac.inference.robinson import robinson_test as robinson_test
    from jaxfrac.inference.seasonal import SeasonalResult as SeasonalResult
    from jaxfrac.inference.wald import efficient_wald_test as efficient_wald_test
    from jaxfrac.inference.wald import fdf_test as fdf_test
    from jaxfrac.likelihood.functions import conditional_loglik as conditional_loglik
    from jaxfrac.likelihood.functions import information as information
    from jaxfrac.likelihood.functions import scores as scores
    from jaxfrac.likelihood.functions import whittle_loglik as whittle_loglik
    from jaxfrac.model.arma import ARMA as ARMA
    from jaxfrac.model.filters import Filter as Filter
    from jaxfrac.model.filters import cycle as cycle
    from jaxfrac.model.filters import seasonal as seasonal
    from jaxfrac.model.model import Model as Model
    from jaxfrac.model.model import Params as Params
    from jaxfrac.model.noise import Bloomfield as Bloomfield
    from jaxfrac.model.noise import Noise as Noise
    from jaxfrac.reader.read import read_series as read_series
    from jaxfrac.simulation.innovations import GARCH as GARCH
    from jaxfrac.simulation.innovations import StudentT as StudentT
    from jaxfrac.simulation.monte_carlo import monte_carlo as monte_carlo
    from jaxfrac.simulation.process import simulate as simulate
    from jaxfrac.simulation.replicate import replicate as replicate
    from jaxfrac.simulation.study import Study as Study
else:

    def __getattr__(name: str) -> Any:
        if name == "plots":
            return importlib.import_module("jaxfrac.plots")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxfrac' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"jaxfrac.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
