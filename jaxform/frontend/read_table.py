"""A sweep's table from a CSV or xlsx file. The header is the row that names overrides."""

import csv
import dataclasses
import datetime
import io
import itertools
import pathlib
import re
import warnings
from collections.abc import Collection, Iterator
from typing import Any

from jaxform.frontend.numbers import is_number
from jaxform.frontend.text import canonical, decode

# A row's number in the file, and its cells.
Row = tuple[int, list[Any]]
_HEADER_WITHIN = 50


@dataclasses.dataclass
class Sheet:
    header: list[str]
    rows: list[Row]
    delimiter: str = ""


def read_table(
    path: pathlib.Path, known: Collection[str], sheet: str | None, encoding: str | None
) -> Sheet:
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel file; save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, known, sheet)
    text = decode(data, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text)
    # The semicolon comes first: in one column of decimal commas, it wins the tie.
    delimiters = [declared[1]] if declared else [";", ",", "\t", "|"]
    heads = {d: list(itertools.islice(_lines(text, d, False), _HEADER_WITHIN)) for d in delimiters}
    delimiter = max(delimiters, key=lambda d: _header(heads[d], known)[0])
    table = _below_header(list(_lines(text, delimiter, True)), known)
    return dataclasses.replace(table, delimiter=delimiter if len(table.header) > 1 else "")


def _lines(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    # Spaces after a closing quote are stray, and no reason to refuse a file.
    text = (
        re.sub(rf'"[ \u00a0]+(?={re.escape(delimiter)}|$)', '"', text, flags=re.M)
        if strict
        else text
    )
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    number = 0
    try:
        for number, cells in enumerate(reader, 1):
            if any(stripped := [cell.strip() for cell in cells]):
                yield number, stripped
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {number + 1} has a stray or unclosed quote ({error})") from None


def _header(rows: list[Row], known: Collection[str]) -> tuple[tuple[int, ...], int]:
    """How much like a header the best row is, and its index."""

    def likeness(index: int) -> tuple[int, ...]:
        cells, below = rows[index][1], rows[index + 1][1] if index + 1 < len(rows) else []
        named = [i for i, cell in enumerate(cells) if canonical(str(cell)) in known]
        numeric = sum(i < len(below) and is_number(below[i]) for i in named)
        return len(named), numeric, sum(cell != "" for cell in cells), -index

    scores = [(likeness(index), index) for index in range(min(len(rows), _HEADER_WITHIN))]
    return max(scores, default=((0,), 0))


def _below_header(rows: list[Row], known: Collection[str]) -> Sheet:
    if not rows:
        raise ValueError("it is empty")
    index = _header(rows, known)[1]
    header = [_as_text(cell) for cell in rows[index][1]]
    return Sheet(header, rows[index + 1 :])


def _from_workbook(data: bytes, known: Collection[str], name: str | None) -> Sheet:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("reading xlsx needs openpyxl: install jaxform's extra 'tables'") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {
                sheet.title: list(_cells(sheet)) for sheet in book if name in (None, sheet.title)
            }
    except Exception as error:  # a damaged archive can raise nearly anything
        raise ValueError(f"it is not a readable xlsx workbook ({error})") from None
    if not sheets:
        raise ValueError(f"it has no sheet {name!r}, only {', '.join(book.sheetnames)}")
    usable = [title for title, rows in sheets.items() if _header(rows, known)[0][0]]
    if len(usable) > 1:
        raise ValueError(
            f"the sheets {', '.join(usable)} could each be the table; choose with --sheet"
        )
    return _below_header(sheets[(usable or list(sheets))[0]], known)


def _cells(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut rows off
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [value if type(value) in (int, float) else _as_text(value) for value in values]
        if any(cell != "" for cell in cells):
            yield number, cells


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
