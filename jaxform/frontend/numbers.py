"""Numbers as spreadsheets write them, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable
from typing import Any


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '\u00a0\u202f]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = cell.replace("−", "-")
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def is_number(cell: Any) -> bool:
    return bool(_readings(cell)) if isinstance(cell, str) else isinstance(cell, int | float)


def decimal_mark(cells: Iterable[Any], delimiter: str) -> str:
    """The mark that the cells show, or "" if they show both. An error if 1,234 could be either."""
    marks, doubtful = set[str](), {}
    for cell in {cell for cell in cells if isinstance(cell, str)}:
        readings = _readings(cell)
        if len(readings) == 1:
            marks |= readings.keys()
        elif len(set(readings.values())) == 2:
            doubtful["," if "," in cell else "."] = cell
    if marks:
        return marks.pop() if len(marks) == 1 else ""
    usual = "," if delimiter == ";" else "."
    for mark in doubtful.keys() - {usual}:
        raise ValueError(
            f"the {mark!r} in {doubtful[mark]!r} may be a decimal mark or may group thousands; "
            "say which the table uses with --decimal point or --decimal comma"
        )
    return usual


def number(cell: Any, mark: str) -> float:
    if cell == "":
        raise ValueError("is empty")
    if isinstance(cell, str):
        readings = _readings(cell)
        if len(set(readings.values())) > 1 and not mark:
            raise ValueError(f"is {cell!r}, which is ambiguous among mixed decimal marks")
        values = [value for m, value in readings.items() if m == mark or not mark]
    else:
        values = [float(cell)] if type(cell) in (int, float) else []
    if not values or not math.isfinite(values[0]):
        raise ValueError(f"is {str(cell)[:40]!r}, not a number")
    return values[0]
