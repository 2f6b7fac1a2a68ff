"""The public names. Each is a promise: programs that use it keep working in later releases."""

from jaxform import _precision
from jaxform.analysis.form import form
from jaxform.analysis.form_result import FormResult
from jaxform.batch.frame import to_frame
from jaxform.batch.sweep import sweep
from jaxform.batch.table import grid
from jaxform.distributions.base import Distribution
from jaxform.distributions.exponential import Exponential, Rayleigh
from jaxform.distributions.extreme import GEV, Frechet, Gumbel, GumbelMin, Weibull
from jaxform.distributions.gamma_beta import Beta, ChiSquare, Gamma, StudentT
from jaxform.distributions.gaussian import LogNormal, Normal
from jaxform.distributions.polygonal import Triangular, Uniform
from jaxform.distributions.truncated import Truncated
from jaxform.distributions.wrappers import Maximum, Shifted
from jaxform.model.dependence import GaussianCopula, Spearman
from jaxform.model.problem import Problem
from jaxform.search.bounding import Bounding
from jaxform.search.status import ConvergenceError, Status

_precision.restore_environment()

__all__ = [
    "GEV",
    "Beta",
    "Bounding",
    "ChiSquare",
    "ConvergenceError",
    "Distribution",
    "Exponential",
    "FormResult",
    "Frechet",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "GumbelMin",
    "LogNormal",
    "Maximum",
    "Normal",
    "Problem",
    "Rayleigh",
    "Shifted",
    "Spearman",
    "Status",
    "StudentT",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "form",
    "grid",
    "sweep",
    "to_frame",
]
