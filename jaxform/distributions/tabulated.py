"""A distribution interpolated from quantiles that other code computed.

A table keeps the solver free of calls to the host, so it batches and runs on any device.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxform._arrays import as_real
from jaxform.distributions.base import Distribution

Host = Callable[[np.ndarray], np.ndarray]
# Nodes are evenly spaced in t, with z = 3 sinh t: dense at the centre, and out to |z| = 37.
_NODES, _STRETCH = 1025, 3.0
_LAST = math.asinh(37 / _STRETCH)
_SPACING = 2 * _LAST / (_NODES - 1)
_ALWAYS_KEPT = 4.0


class Tabulated(Distribution):
    """Cubic Hermite pieces of y(t), where y is x with its bounds and tails straightened out."""

    heights: np.ndarray
    slopes: np.ndarray
    # x = origin + unit · (a function of y that depends on which ends are bounded).
    origin: Any
    unit: Any
    bounded: tuple[bool, bool] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def from_normal(self, z: Any) -> Array:
        z = jnp.asarray(as_real(z, "z"))
        position = (jnp.arcsinh(z / _STRETCH) + _LAST) / _SPACING
        inside = jnp.where(jnp.abs(z) < 37, position, jnp.where(z > 0, _NODES - 1.0, 0.0))
        cell = jnp.minimum(jax.lax.stop_gradient(inside).astype(int), _NODES - 2)
        heights, slopes, s = jnp.asarray(self.heights), jnp.asarray(self.slopes), inside - cell
        rise, left, right = heights[cell + 1] - heights[cell], slopes[cell], slopes[cell + 1]
        cubic = left + s * (3 * rise - 2 * left - right + s * (left + right - 2 * rise))
        y = heights[cell] + s * cubic + (position - inside)
        match self.bounded:
            case True, True:
                from_bound = self.unit * jax.lax.logistic(jnp.where(y > 0, -y, y))
                return jnp.where(
                    y > 0, self.origin + self.unit - from_bound, self.origin + from_bound
                )
            case True, False:
                return self.origin + self.unit * jnp.exp(y)
            case False, True:
                return self.origin - self.unit * jnp.exp(-y)
        return self.origin + self.unit * jnp.sinh(y)

    @property
    def shape_of_value(self) -> tuple[int, ...]:
        return ()

    def __repr__(self) -> str:
        return f"from_scipy({self.name})"


def tabulate(name: str, ppf: Host, isf: Host, logpdf: Host, support: Any) -> Tabulated:
    lower, upper = map(float, support)
    bounded = math.isfinite(lower), math.isfinite(upper)
    t = np.linspace(-_LAST, _LAST, _NODES)
    z = _STRETCH * np.sinh(t)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        half = _NODES // 2
        x = np.concatenate([_outward(ppf, -z[half::-1])[::-1], _outward(isf, z[half + 1 :])])
        origin = lower if bounded[0] else upper if bounded[1] else x[half]
        unit = upper - lower if all(bounded) else float(isf(np.array(0.25)) - ppf(np.array(0.25)))
        y, x_by_y = _straightened(x, origin, unit, bounded)
        log_density = np.full(_NODES, np.nan)
        log_density[np.isfinite(x)] = logpdf(x[np.isfinite(x)])
        x_by_z = np.exp(-0.5 * z**2 - 0.5 * math.log(2 * math.pi) - log_density)
        slopes = x_by_z / x_by_y * _STRETCH * np.cosh(t) * _SPACING
        rises = np.diff(y)
        misfit = np.abs((slopes[1:] + slopes[:-1]) / (2 * rises) - 1)
    # A tail ends where the quantiles stop agreeing with the density, and continues straight.
    middle = (z[1:] + z[:-1]) / 2
    bad = ~(misfit < 2e-3) & (np.abs(middle) > _ALWAYS_KEPT) | ~np.isfinite(rises)
    first = np.max(np.flatnonzero(bad & (middle < 0)), initial=-1) + 1
    last = np.min(np.flatnonzero(bad & (middle > 0)), initial=_NODES - 1)
    if last - first < 2 or not np.all(np.diff(y[first : last + 1]) > 0):
        raise ValueError(f"SciPy's quantiles of {name} are not finite and increasing")
    for end, beyond in ((first, slice(first)), (last, slice(last + 1, None))):
        y_by_z = slopes[end] / (_STRETCH * np.cosh(t[end]) * _SPACING)
        y[beyond] = y[end] + y_by_z * (z[beyond] - z[end])
        slopes[beyond] = y_by_z * _STRETCH * np.cosh(t[beyond]) * _SPACING
    _warn_of_limits(name, z[[first, last]], bounded, np.max(misfit[first:last]))
    rises = np.diff(y)
    steepest = 3 * np.minimum(
        np.append(rises, np.inf), np.append(np.inf, rises)
    )  # keeps it monotone
    return Tabulated(y, np.fmin(slopes, steepest), np.array(origin), np.array(unit), bounded, name)


def _outward(quantile: Host, sizes: np.ndarray) -> np.ndarray:
    """Quantiles ever further into a tail, and NaN from where SciPy gives up."""
    x = np.full(len(sizes), np.nan)
    tails = np.array([math.erfc(size / math.sqrt(2)) / 2 for size in sizes])
    for start in range(0, len(sizes), 16):
        try:
            x[start : start + 16] = block = quantile(tails[start : start + 16])
        except (ArithmeticError, RuntimeError, ValueError):
            break
        if not np.all(np.isfinite(block)) or np.any(np.diff(block) == 0):
            break
    return x


def _straightened(
    x: np.ndarray, origin: float, unit: float, bounded: tuple[bool, bool]
) -> tuple[np.ndarray, np.ndarray]:
    """y and dx/dy."""
    r = (x - origin) / unit
    match bounded:
        case True, True:
            rest = (origin + unit - x) / unit
            return np.log(r / rest), unit * r * rest
        case True, False:
            return np.log(r), unit * r
        case False, True:
            return -np.log(-r), -unit * r
    return np.arcsinh(r), unit * np.hypot(1, r)


def _warn_of_limits(
    name: str, reach: np.ndarray, bounded: tuple[bool, bool], misfit: float
) -> None:
    for z, at_bound in zip(reach, bounded, strict=True):
        if abs(z) < 6 and not at_bound:
            message = f"SciPy's quantiles of {name} end at z = {z:.1f}; beyond, it is extrapolated"
            warnings.warn(message, stacklevel=4)
    if not misfit < 0.02:
        message = f"the density of {name} jumps or vanishes; beside that, z may be off by 0.01"
        warnings.warn(message, stacklevel=4)
