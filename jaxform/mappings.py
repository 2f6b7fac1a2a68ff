"""How a step in standard space becomes a new x: the `mapping` of `jf.form`."""

from jaxform.search.mappings import AlternativeNormalTail, Exact, NormalTail

__all__ = ["AlternativeNormalTail", "Exact", "NormalTail"]
