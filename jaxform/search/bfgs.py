"""BFGS approximations H to an inverse Hessian, so that no step needs a linear solve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxform._arrays import dot

_LARGEST_DENSE = 64
_PAIRS_KEPT = 12


def _weight(s: Array, y: Array) -> Array:
    """1/(s·y), or 0 to skip a pair that would cost H its positive definiteness."""
    curvature = dot(s, y)
    return jnp.where(curvature > 1e-4 * dot(s, s), 1 / curvature, 0.0)


class Dense(NamedTuple):
    matrix: Array

    def times(self, vector: Array) -> Array:
        return dot(self.matrix, vector)

    def updated(self, s: Array, y: Array) -> "Dense":
        """After a step s over which the gradient changed by y."""
        weight, hy = _weight(s, y), self.times(y)
        half = weight * (0.5 * (1 + weight * dot(y, hy)) * s - hy)
        return Dense(self.matrix + s[:, None] * half + half[:, None] * s)


class Limited(NamedTuple):
    """Keeps the latest pairs only, oldest first, so time and memory are linear in size."""

    s: Array
    y: Array
    weights: Array

    def times(self, vector: Array) -> Array:
        def back(q: Array, pair: "Limited") -> tuple[Array, Array]:
            a = pair.weights * dot(pair.s, q)
            return q - a * pair.y, a

        def forth(r: Array, step: tuple["Limited", Array]) -> tuple[Array, None]:
            pair, a = step
            return r + (a - pair.weights * dot(pair.y, r)) * pair.s, None

        q, coefficients = lax.scan(back, vector, self, reverse=True)
        return lax.scan(forth, q, (self, coefficients))[0]

    def updated(self, s: Array, y: Array) -> "Limited":
        newest = s, y, _weight(s, y)
        return Limited(
            *(jnp.concatenate([a[1:], b[None]]) for a, b in zip(self, newest, strict=True))
        )


InverseHessian = Dense | Limited


def identity(size: int) -> InverseHessian:
    if size <= _LARGEST_DENSE:
        return Dense(jnp.eye(size))
    empty = jnp.zeros((_PAIRS_KEPT, size))
    return Limited(empty, empty, jnp.zeros(_PAIRS_KEPT))
