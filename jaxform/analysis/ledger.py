"""Puts a black box's true count of calls, and its failures, into a result."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from jaxform._arrays import is_concrete
from jaxform.model.limit_state import black_boxes_of
from jaxform.model.problem import Problem, as_problem

Result = TypeVar("Result", bound=Any)


class Ledger:
    """Opened before an analysis and settled after it."""

    def __init__(self, problem: Problem, after: Any = None):
        hosts = {box._host for box in black_boxes_of(as_problem(problem).limit_state)}
        if hosts and is_concrete(after):
            jax.block_until_ready(after)
        self._opening = {host: (host.calls, host.failures) for host in hosts}

    def settle(self, result: Result, *notes: str) -> Result:
        if not self._opening or not is_concrete(result):
            return result
        jax.block_until_ready(result)
        calls = 0
        for host, (calls_before, failures_before) in self._opening.items():
            calls += host.calls - calls_before
            if failed := host.failures - failures_before:
                notes += (
                    f"{failed} calls to the black box failed; the last: {host.last_failure}.",
                )
        return dataclasses.replace(result, evaluations=np.int64(calls), notes=result.notes + notes)
