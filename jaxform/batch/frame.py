"""A sweep's results as a table."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxform.batch.table import as_table
from jaxform.search.status import Status

if TYPE_CHECKING:
    import pandas as pd


def to_frame(result: Any, table: Any = None) -> "pd.DataFrame":
    """A pandas table with a row for each row of a sweep, and columns such as `beta` and `x.P`.

    Args:
        result: What `sweep` returned, or one result of an analysis.
        table: The sweep's input, to put its columns first.
    """
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("jf.to_frame needs pandas: install jaxform's extra 'tables'") from None
    single = hasattr(result, "_is_single") and result._is_single()
    inputs = {} if table is None else dict(as_table(table).items())
    columns: dict[str, Any] = {}
    for name, array in [*_arrays(inputs, ""), *_arrays(result, "")]:
        rows = array[None] if single or array.ndim == 0 else array
        for index in np.ndindex(rows.shape[1:]):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            while label in columns:
                label = f"result.{label}"
            columns[label] = rows[(slice(None), *index)]
            if name.rpartition(".")[2] == "status" and np.isin(rows, list(Status)).all():
                names = [str(status) for status in Status]
                columns[label] = pd.Categorical.from_codes(columns[label].astype(int), names)
    return pd.DataFrame(columns, index=table.index if isinstance(table, pd.DataFrame) else None)


def _arrays(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if hasattr(value, "_columns"):
        value = value._columns()
    elif dataclasses.is_dataclass(value):
        fields = [f for f in dataclasses.fields(value) if not f.metadata.get("static")]
        names = [f.name.replace("status_code", "status") for f in fields if f.name[0] != "_"]
        value = {field: getattr(value, field) for field in names}
    elif isinstance(value, tuple | list):
        value = dict(zip(getattr(value, "_fields", range(len(value))), value, strict=True))
    if isinstance(value, Mapping):
        for key, part in value.items():
            label = "~".join(key) if isinstance(key, tuple) else str(key)
            yield from _arrays(part, f"{name}.{label}" if name else label)
    elif value is not None:
        yield name or "value", np.asarray(value)
