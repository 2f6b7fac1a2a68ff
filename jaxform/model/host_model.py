"""Calls to code that is not JAX: each point once, counted, and with failures as NaN."""

import collections
import concurrent.futures
import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Arguments = dict[str, np.ndarray]
_REMEMBERED = 100_000
# XLA may round the same x differently in two places; these last bits do not make a new point.
_BITS_COMPARED = 46


class HostModel:
    def __init__(
        self,
        function: Callable[..., Any],
        gradient: Callable[..., Any] | None,
        workers: int | concurrent.futures.Executor,
    ):
        self.function, self.gradient, self.workers = function, gradient, workers
        self.calls = self.failures = 0
        self.last_failure = ""
        self._known: collections.OrderedDict[Any, Any] = collections.OrderedDict()
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return HostModel, (self.function, self.gradient, self.workers)

    def forget(self) -> None:
        with self._lock:
            self._known.clear()

    def values(self, points: Sequence[Arguments]) -> list[float]:
        return self._results(self.function, _as_value, points, math.nan)

    def given_gradients(self, points: Sequence[Arguments]) -> list[Arguments]:
        """By name; a name that the user's gradient leaves out is missing here too."""
        assert self.gradient is not None
        return self._results(self.gradient, _as_gradient, points, {})

    def _results(
        self,
        function: Callable[..., Any],
        read: Callable[[Any, Arguments], Any],
        points: Sequence[Arguments],
        otherwise: Any,
    ) -> list[Any]:
        keys = [(read, _key(point)) if _is_finite(point) else None for point in points]
        with self._lock:
            new = {k: p for k, p in zip(keys, points, strict=True) if k and k not in self._known}
            attempts = self._map(functools.partial(_attempt, function, read), list(new.values()))
            for (key, point), (result, failure) in zip(new.items(), attempts, strict=True):
                self._known[key] = otherwise if failure else result
                self.calls += read is _as_value
                if failure:
                    self.failures += 1
                    where = ", ".join(f"{name}={value}" for name, value in point.items())
                    self.last_failure = f"{failure}, at {where}"
            results = [self._known.get(key, otherwise) for key in keys]
            while len(self._known) > _REMEMBERED:
                self._known.popitem(last=False)
        return results

    def _map(self, call: Callable[[Arguments], Any], points: list[Arguments]) -> list[Any]:
        if not isinstance(self.workers, int):
            return list(self.workers.map(call, points))
        if self.workers == 1 or len(points) < 2:
            return list(map(call, points))
        with concurrent.futures.ThreadPoolExecutor(self.workers) as pool:
            return list(pool.map(call, points))


def _attempt(
    function: Callable[..., Any], read: Callable[[Any, Arguments], Any], point: Arguments
) -> tuple[Any, str]:
    plain = {name: value.copy() if value.ndim else float(value) for name, value in point.items()}
    try:
        return read(function(**plain), point), ""
    except Exception as error:
        return None, f"{type(error).__name__}: {error}"


def _as_value(result: Any, point: Arguments) -> float:
    if result is None or np.size(result) != 1 or np.asarray(result).dtype.kind in "bc":
        raise TypeError(f"a limit state must return one real margin, not {result!r}")
    if math.isnan(value := float(np.ravel(result)[0])):
        raise ArithmeticError("the result is NaN")
    return value


def _as_gradient(result: Any, point: Arguments) -> Arguments:
    if not isinstance(result, Mapping) or not result.keys() <= point.keys():
        raise TypeError(f"the gradient must return a dict by the names {list(point)}: {result!r}")
    return {k: np.asarray(value, float).reshape(point[k].shape) for k, value in result.items()}


def _is_finite(point: Arguments) -> bool:
    return not any(np.isnan(value).any() for value in point.values())


def _key(point: Arguments) -> bytes:
    mantissa, exponent = np.frexp(np.concatenate([value.ravel() for value in point.values()]))
    return np.ldexp(np.round(mantissa * 2.0**_BITS_COMPARED), exponent).tobytes()
