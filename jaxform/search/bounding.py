"""What to do with a step that leaves a variable's support (Beck, Eqs. 12 to 14)."""

import enum

import jax.numpy as jnp
from jax import Array

from jaxform._arrays import epsilon as machine_epsilon


class Bounding(enum.IntEnum):
    """A scheme is a number, so that one `vmap` or sweep can run all three."""

    BISECTION = 0
    REFLECTION = 1
    LIMIT = 2


def bound(
    scheme: Array, previous: Array, proposed: Array, lower: Array, upper: Array, epsilon: Array
) -> tuple[Array, Array]:
    """The point strictly inside (lower, upper), and which entries had left."""
    above = proposed >= upper
    outside = above | (proposed <= lower)
    edge = jnp.where(outside, jnp.where(above, upper, lower), previous)
    step = proposed - previous
    halvings = jnp.floor(jnp.log2(step / (edge - previous))) + 1
    bisected = previous + step * 2.0**-halvings
    reflected = edge - (proposed - edge)
    # ε must neither round away beside a large bound nor span a narrow support.
    margin = jnp.maximum(epsilon, 2 * machine_epsilon() * jnp.abs(edge))
    limited = edge + jnp.where(above, -1, 1) * jnp.minimum(margin, (upper - lower) / 2)
    x = jnp.where(scheme == Bounding.BISECTION, bisected, reflected)
    x = jnp.where((scheme != Bounding.LIMIT) & (x > lower) & (x < upper), x, limited)
    return jnp.where(outside, x, proposed), outside
