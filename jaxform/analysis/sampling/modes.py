"""The design points, as the samplers that aim at them need them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxform._arrays import is_concrete
from jaxform.analysis.form_result import FormResult
from jaxform.distributions import standard_normal as normal
from jaxform.model.fusion import compiled


class Modes(NamedTuple):
    radii: Array
    directions: Array
    # How much of the sampling each gets; zero for padding.
    shares: Array
    origin_fails: Array


def modes_of(design: FormResult) -> Modes:
    points = design.design_points
    # Every sample pays for every mode, so padding is dropped where it is known.
    padded = not (is_concrete(points.count) and int(points.count) <= 1)
    return _modes(
        points.padded.beta, points.padded.alpha, np.shape(points.padded.beta)[0] if padded else 1
    )


@compiled("count")
def _modes(beta: Array, alpha: Array, count: int) -> Modes:
    beta, alpha = beta[:count], alpha[:count]
    listed = jnp.isfinite(beta)
    radii, origin_fails = jnp.where(listed, jnp.abs(beta), 0.0), beta[0] < 0
    likely = jax.nn.softmax(jnp.where(listed, normal.log_cdf(-radii), -1e4))
    # FORM can misjudge a mode by orders of magnitude, so each gets some samples.
    shares = 0.9 * likely + 0.1 * listed / jnp.maximum(jnp.sum(listed), 1)
    return Modes(radii, jnp.where(listed[:, None], alpha, 0.0), shares, origin_fails)
