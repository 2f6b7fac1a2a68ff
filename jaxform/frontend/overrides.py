"""Sorts a table's columns into overrides, which must be numbers, and those that pass through."""

import dataclasses
import difflib
import re
import warnings
from collections.abc import Collection

import numpy as np

from jaxform.frontend.numbers import decimal_mark, number
from jaxform.frontend.problem_file import ProblemFile
from jaxform.frontend.read_table import Sheet
from jaxform.frontend.text import canonical


@dataclasses.dataclass
class Cases:
    # Every column in the table's order: floats for an override, with NaN in a bad cell, else text.
    columns: list[tuple[str, np.ndarray | list[str]]]
    row_numbers: list[int]
    # What is wrong with a row, by its index.
    errors: dict[int, str]

    @property
    def overrides(self) -> dict[str, np.ndarray]:
        return {name: column for name, column in self.columns if isinstance(column, np.ndarray)}


def cases_from(sheet: Sheet, file: ProblemFile, mark: str | None) -> Cases:
    known, width = set(file.overridable()), len(sheet.header)
    names = [canonical(name) if canonical(name) in known else name for name in sheet.header]
    for name in names:
        if name in known and names.count(name) > 1:
            raise ValueError(f"the column {name!r} appears twice")
        if name not in known and (meant := _meant(name, known, file.names)):
            warnings.warn(
                f"the column {name!r} overrides nothing and only passes through; {meant}",
                stacklevel=1,
            )
    if not known & set(names):
        examples = ", ".join(file.overridable()[:8])
        raise ValueError(
            f"no column overrides anything in {file.path}; name some such as {examples}"
        )
    if not sheet.rows:
        raise ValueError("there are no rows below the header")
    cells = list(zip(*((row + [""] * width)[:width] for _, row in sheet.rows), strict=True))
    if mark is None:
        numeric = (
            cell
            for name, column in zip(names, cells, strict=True)
            if name in known
            for cell in column
        )
        mark = decimal_mark(numeric, sheet.delimiter)
    cases = Cases([], [number for number, _ in sheet.rows], {})
    # A cell under no heading may have been split from its neighbour at a decimal comma.
    last = (
        max(index for index, name in enumerate(names) if name) + 1
        if sheet.delimiter == ","
        else width
    )
    for index, (_, row) in enumerate(sheet.rows):
        if any(cell != "" for cell in row[last:]):
            cases.errors[index] = f"has more cells than the header: {', '.join(map(str, row))}"
    for name, column in zip(names, cells, strict=True):
        if name in known:
            cases.columns.append((name, _numbers(name, column, mark, cases.errors)))
        elif name or any(cell != "" for cell in column):
            cases.columns.append((name, list(map(str, column))))
    return cases


def _numbers(name: str, cells: tuple[object, ...], mark: str, errors: dict[int, str]) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        try:
            values[index] = number(cell, mark)
        except ValueError as error:
            errors[index] = "; ".join(filter(None, [errors.get(index), f"{name} {error}"]))
    return values


def _meant(name: str, known: Collection[str], variables: Collection[str]) -> str:
    """Advice, if the column looks like a mistyped override."""

    def bare(text: str) -> str:
        return re.sub(r"[\W_]", "", re.sub(r"\s*[\[(].*[\])]$", "", canonical(text).lower()))

    by_bare = {bare(candidate): candidate for candidate in sorted(known)}
    stem = re.split(r"[.~]", canonical(name))[0].strip()
    if stem in variables and bare(name) not in by_bare:
        own = [candidate for candidate in sorted(known) if candidate.startswith(f"{stem}.")] or [
            stem
        ]
        close = difflib.get_close_matches(name, own, n=1, cutoff=0.7)
        return f"did you mean {' or '.join(map(repr, close or own))}?"
    swapped = bare("".join(reversed(re.split(r"[\W_]+", name))))
    close = difflib.get_close_matches(bare(name), by_bare, n=1, cutoff=0.8) or [swapped]
    return f"did you mean {by_bare[close[0]]!r}?" if close[0] in by_bare else ""
