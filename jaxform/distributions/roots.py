"""Element-wise roots of increasing functions, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import epsilon

_State = tuple[Array, Array, Array, Array, Array]


def increasing_root(f: Callable[[Array], Array], guess: Array, low: float, high: float) -> Array:
    """The x in [low, high] with f(x) = 0, or the nearer end if there is none.

    Newton's method, with bisection whenever a step leaves the bracket or fails to shrink.
    """
    resolution = 8 * epsilon()

    def solve(f: Callable[[Array], Array], guess: Array) -> Array:
        def unfinished(state: _State) -> Array:
            x, _, _, moved, trips = state
            return jnp.any(moved > resolution * (1 + jnp.abs(x))) & (trips < 120)

        def refine(state: _State) -> _State:
            x, below, above, moved, trips = state
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            below, above = jnp.where(value < 0, x, below), jnp.where(value > 0, x, above)
            newton = x - value / slope
            trusted = (newton >= below) & (newton <= above) & (jnp.abs(newton - x) < 0.7 * moved)
            new = jnp.where(trusted, newton, 0.5 * (below + above))
            new = jnp.where((value == 0) | (moved <= resolution * (1 + jnp.abs(x))), x, new)
            new = jnp.where(jnp.isnan(value), jnp.nan, new)
            return new, below, above, jnp.abs(new - x), trips + 1

        ends = [jnp.full_like(guess, end) for end in (low, high, high - low)]
        start = (jnp.clip(guess, low, high), ends[0], ends[1], ends[2], jnp.array(0))
        return lax.while_loop(unfinished, refine, start)[0]

    return lax.custom_root(
        f, lax.stop_gradient(guess), solve, lambda linear, y: y / linear(jnp.ones_like(y))
    )
