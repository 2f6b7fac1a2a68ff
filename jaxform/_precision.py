"""Turns on float64 without importing JAX, unless the user has chosen a precision."""

import os
import sys

_SWITCH = "JAX_ENABLE_X64"
# Read as true by JAX, and spelled so that we can tell our setting from the user's.
_OUR_YES = "Yes"


def request_float64() -> None:
    if "jax" not in sys.modules:
        os.environ.setdefault(_SWITCH, _OUR_YES)
    elif _SWITCH not in os.environ:
        sys.modules["jax"].config.update("jax_enable_x64", True)


def restore_environment() -> None:
    """Once JAX has read the switch, keep it from reaching the user's child processes."""
    if os.environ.get(_SWITCH) == _OUR_YES:
        del os.environ[_SWITCH]
