"""Design-point methods for `jf.form`, and the parts from which to write another."""

from jaxform.search.line_search import Line, LineSearch
from jaxform.search.method import Method
from jaxform.search.methods.augmented_lagrangian import AugmentedLagrangian
from jaxform.search.methods.combined_penalty import CombinedPenalty
from jaxform.search.methods.finite_step_length import FiniteStepLength
from jaxform.search.methods.gradient_projection import GradientProjection, LinearRegression
from jaxform.search.methods.hlrf import HLRF, STM
from jaxform.search.methods.improved_hlrf import ImprovedHLRF
from jaxform.search.methods.lagrange_newton import LagrangeNewton
from jaxform.search.methods.modified_hlrf import ModifiedHLRF
from jaxform.search.methods.new_hlrf import NewHLRF
from jaxform.search.methods.quasi_newton import QuasiNewton
from jaxform.search.methods.relaxed_hlrf import RelaxedHLRF
from jaxform.search.methods.sqp import SQP
from jaxform.search.methods.tslb import TSLB
from jaxform.search.point import Point

__all__ = [
    "HLRF",
    "SQP",
    "STM",
    "TSLB",
    "AugmentedLagrangian",
    "CombinedPenalty",
    "FiniteStepLength",
    "GradientProjection",
    "ImprovedHLRF",
    "LagrangeNewton",
    "Line",
    "LineSearch",
    "LinearRegression",
    "Method",
    "ModifiedHLRF",
    "NewHLRF",
    "Point",
    "QuasiNewton",
    "RelaxedHLRF",
]
