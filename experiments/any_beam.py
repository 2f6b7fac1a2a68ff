"""All 24 beams as one structure, so that they share each compilation."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxform as jf
from problems import beams

_KINDS = ("uniform", "normal", "lognormal")
_COLUMNS = np.array(
    [(r.reach, _KINDS.index(r.load), r.load_std or 0.1, r.rho, r.epsilon) for r in beams.ROWS]
)
REFERENCE = np.array([solution[0] for solution in beams.SOLUTIONS])


class AnyLoad(jf.Distribution):
    kind: Any
    choices: tuple[jf.Distribution, ...]

    def _chosen(self, values: list[Array]) -> Array:
        return jnp.where(self.kind == 0, values[0], jnp.where(self.kind == 1, values[1], values[2]))

    def from_normal(self, z: Any) -> Array:
        return self._chosen([choice.from_normal(z) for choice in self.choices])

    def to_normal(self, x: Any) -> Array:
        return self._chosen([choice.to_normal(x) for choice in self.choices])


def any_beam(index: Any) -> jf.Problem:
    """Problem `index` + 1; the index may be traced."""
    reach, kind, std, rho, epsilon = jnp.asarray(_COLUMNS)[index]
    loads = (
        jf.Uniform(lower=0.6, upper=1),
        jf.Normal(mean=0.8, std=std),
        jf.LogNormal(mean=0.8, std=std),
    )
    variables = {
        "D": jf.Uniform(lower=0, upper=reach),
        "P": AnyLoad(kind, loads),
        "R": beams.resistance(epsilon),
    }
    # Only uniform loads are correlated, and between uniforms Pearson's ρ is Spearman's.
    return jf.Problem(beams.margin, variables, jf.Spearman({("D", "P"): rho}))


def start_of(index: Any, number: Any) -> dict[str, Array]:
    """Start `number` + 1 of Eq. 32."""
    mean = jnp.asarray(_COLUMNS)[index, 0] / 2, 0.8
    return dict(zip("DP", jnp.array([mean, *beams.STARTS])[number], strict=True))
