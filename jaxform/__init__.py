"""Structural reliability on JAX: design points, reliability indices, failure probabilities.

The public names are those of `jaxform`, `jaxform.methods`, `jaxform.mappings` and
`jaxform.plot`. Every other module is private.
"""

import importlib as _importlib
import typing as _typing

from jaxform import _precision

__version__ = "0.1.0"

_precision.request_float64()

if _typing.TYPE_CHECKING:
    from jaxform import plot as plot
    from jaxform._api import *  # noqa: F403
else:
    # Names load on first use, so that `jaxform --help` does not wait for JAX.
    def __getattr__(name: str) -> object:
        if name in ("methods", "mappings", "plot"):
            return _importlib.import_module(f"jaxform.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("jaxform._api")
            if name == "__all__" or name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'jaxform' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__getattr__("__all__"), "plot", "__version__"])
