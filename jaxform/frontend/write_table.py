"""A sweep's output as CSV or Parquet, written whole or not at all."""

import csv
import io
import math
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxform.batch.checkpoint import atomically
from jaxform.frontend.numbers import is_number

Column = np.ndarray | Sequence[str]


def check_writable(path: pathlib.Path) -> None:
    """Before the work is done, not after."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise ValueError(f"the output {path} must end in .csv or .parquet")
    if path.suffix.lower() == ".parquet":
        _pyarrow()


def write_table(path: pathlib.Path, columns: Mapping[str, Column]) -> None:
    with atomically(path) as file:
        if path.suffix.lower() == ".parquet":
            pyarrow = _pyarrow()
            pyarrow.parquet.write_table(pyarrow.table(dict(columns)), file)
        else:
            text = io.TextIOWrapper(file, encoding="utf-8", newline="")
            writer = csv.writer(text)
            writer.writerow(map(_cell, columns))
            writer.writerows(zip(*(map(_cell, column) for column in columns.values()), strict=True))
            text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula; the apostrophe marks it as text.
        return f"'{value}" if value.startswith(tuple("=+-@")) and not is_number(value) else value
    return "" if math.isnan(value) else value.item()


def _pyarrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ImportError(
            "writing Parquet needs pyarrow: install jaxform's extra 'tables'"
        ) from None
    return pyarrow
