"""Tables of numbers as people save them: delimited text with any title rows and decimal mark, or JSON records."""

import csv
import math
import re
import warnings
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.text import parse_json, read_text
from lightning_fit.geometry.conventions import UNIT_NAMES

MAX_COLUMNS = 10_000
MAX_CELLS = 100_000_000
JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")

_MOST_TITLE_ROWS = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
_GAPS = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-")
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0} | dict.fromkeys(_GAPS, math.nan)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0!
_UNITS = (
    {symbol: symbol for symbol in ("s", "ms", "us", "ns", *UNIT_NAMES)}
    | {word: symbol for symbol, name in UNIT_NAMES.items() for word in (name, name.replace("tres", "ters"))}
    | {"sec": "s", "seconds": "s", "milliseconds": "ms", "meter": "m", "metre": "m", "deg": "deg", "rad": "rad"}
    | dict.fromkeys(("", "unitless", "quat", "quaternion", "bool", "frame", "frames"), "")
)
"""What a row of units may say, and what each word adds to its heading."""
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(?:e[-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class DelimitedTable:
    """Columns under the file's own headings. A cell that is no number is an error only if its column is asked for."""

    path: Path
    headings: list[str]
    values: Float[np.ndarray, "rows columns"]
    """NaN for gaps and for text."""
    texts: dict[int, dict[int, str]]
    """The cells that hold text, by column and row."""
    lines: Sequence[int]
    """Where each row is in the file, from 1."""
    line_noun: str = "line"

    def __len__(self) -> int:
        return len(self.values)

    def where(self, row: int | np.integer) -> str:
        return f"{self.path}, {self.line_noun} {self.lines[int(row)]}"

    def numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "rows chosen"]:
        """Some columns, with NaN for gaps."""
        for column in columns:
            for row, text in self.texts.get(column, {}).items():
                raise InputError(
                    f"{self.where(row)}: '{text[:40]}' under '{self.headings[column]}' is not a plain number. "
                    "Correct it, or leave the cell empty."
                )
        return self.values[:, list(columns)]

    def labels(self, column: int) -> list[str]:
        texts = self.texts.get(column, {})
        return [texts.get(row) or f"{value:.15g}" for row, value in enumerate(self.values[:, column])]


def squash(heading: str) -> str:
    """A heading without case or punctuation, so that `Head.Pos X` and `head_pos_x` are one."""
    return re.sub(r"[\W_]+", "", heading).casefold()


def read_table(path: str | Path, known: Callable[[str], object], expected: str) -> DelimitedTable:
    """Read delimited text, or JSON records whose nested keys are joined with underscores.

    The header is the first row with three `known` headings. `expected` describes it, for when there is none.
    """
    path = Path(path)
    text = read_text(path)
    if path.suffix.lower() in JSON_SUFFIXES:
        return _read_records(path, text)
    lines = text.split("\n")
    for number in range(1, min(len(lines), _MOST_TITLE_ROWS) + 1):
        # A heading in quotation marks may hold line breaks.
        quotes = np.cumsum([line.count('"') for line in lines[number - 1 : number + _MOST_TITLE_ROWS]])
        last = number + int(np.argmin(quotes % 2))
        options = {mark: next(split_rows(path, lines[number - 1 : last], mark), (0, []))[1] for mark in _DELIMITERS}
        scores = {mark: sum(bool(known(cell)) for cell in cells) for mark, cells in options.items()}
        delimiter = max(_DELIMITERS, key=scores.__getitem__)
        if scores[delimiter] >= 3:
            rows = split_rows(path, lines[last:], delimiter, first_line=last + 1)
            return make_table(path, options[delimiter], rows)
    raise InputError(f"{path} has no header row with {expected}. Add one, or rename the columns.")


def split_rows(
    path: Path, lines: Iterable[str], delimiter: str, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that is not blank. A line break within a cell becomes a space."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip().replace("\n", " ") for cell in row]):
                yield first_line + reader.line_num - 1, cells
    except csv.Error as error:
        raise InputError(f"{path} cannot be split into cells ({error}). Check its quotation marks.") from None


def make_table(path: Path, headings: list[str], rows: Iterable[tuple[int, list[str]]]) -> DelimitedTable:
    """Rows become numbers as they are read, which keeps a long file small. A row of units joins the header."""
    while headings and not headings[-1]:
        headings = headings[:-1]
    width, values, lines = len(headings), array("d"), array("q")
    texts: dict[int, dict[int, str]] = {}
    with_comma: dict[int, str] = {}
    with_point = False
    for (line, cells), following in pairwise(chain(rows, [(0, [])])):
        if _COMMENT.match(cells[0]) or cells[:width] == headings:
            continue
        if not lines and len(cells) >= width and _states_units(cells):
            units = [_UNITS.get(squash(cell)) for cell in cells]
            headings = [f"{name} ({unit})" if unit else name for name, unit in zip(headings, units, strict=False)]
            continue
        if len(cells) < width and lines and not following[1]:
            _warn_cut(path, line)
            break
        if len(cells) < width or any(cells[width:]):
            hint = "The file may be cut short" if len(cells) < width else "With decimal commas, separate cells by ';'"
            raise InputError(f"{path}, line {line} has {len(cells)} cells, but the header has {width}. {hint}.")
        _check_size(path, len(lines) + 1, width)
        with_point = with_point or any("." in cell and _number(cell) is not None for cell in cells)
        try:
            values.extend([float(cell) for cell in cells[:width]])
        except ValueError:
            for column, cell in enumerate(cells[:width]):
                if (number := _number(cell)) is None:
                    texts.setdefault(column, {})[len(lines)] = cell
                elif "," in cell and not with_comma:
                    with_comma[line] = cell
                values.append(math.nan if number is None else number)
        lines.append(line)
    if with_point:
        for line, cell in with_comma.items():
            raise InputError(
                f"{path}, line {line}: the comma in '{cell}' is ambiguous, as other numbers have a decimal point. "
                "Save the file with one decimal mark and no thousands separators."
            )
    return _table(path, headings, np.array(values).reshape(len(lines), width), texts, lines)


def _states_units(cells: list[str]) -> bool:
    words = {squash(cell) for cell in cells}
    return words <= _UNITS.keys() or (words <= {*_UNITS, "na", "none"} and any(map(_UNITS.get, words)))


def _warn_cut(path: Path, line: int) -> None:
    warnings.warn(f"{path}: its last line, {line}, is cut short, and was left out.", InputWarning, stacklevel=4)


def _number(cell: str) -> float | None:
    cell = cell.casefold().replace("\N{MINUS SIGN}", "-")
    try:
        return float(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)
    except ValueError:
        return _WORDS.get(cell)


def _read_records(path: Path, text: str) -> DelimitedTable:
    """JSON Lines, a JSON list of objects, or an object that has such a list as `frames`."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip()]
    if all(line.lstrip().startswith("{") for _, line in lines[:2]) and (len(lines) > 1 or path.suffix != ".json"):
        if len(lines) > 1 and lines[-1][1].count("{") > lines[-1][1].count("}"):
            _warn_cut(path, lines.pop()[0])
        records = ((number, parse_json(line, f"{path}, line {number}")) for number, line in lines)
        return records_table(path, records, "line")
    return document_table(path, parse_json(text, path))


def document_table(path: Path, document: Any) -> DelimitedTable:
    """The records of a parsed JSON file: a list, an object's `frames`, or a single object."""
    records = document.get("frames", [document]) if isinstance(document, dict) else document
    return records_table(path, enumerate(records if isinstance(records, list) else [records], start=1), "record")


def records_table(path: Path, records: Iterable[tuple[int, Any]], line_noun: str) -> DelimitedTable:
    """A column for every key that any record has. A key that a record lacks, or sets to null, is a gap."""
    columns: dict[str, int] = {}
    texts: dict[int, dict[int, str]] = {}
    rows: list[array[float]] = []
    lines = array("q")
    for line, record in records:
        if not isinstance(record, dict):
            raise InputError(f"{path}, {line_noun} {line} is not a JSON object. Write one object for each frame.")
        row = array("d", [math.nan]) * len(columns)
        for heading, value in _leaves(record, ""):
            if (column := columns.setdefault(heading, len(columns))) == len(row):
                row.append(math.nan)
            number = value if isinstance(value, float) else _number(str(value))
            if number is None:
                texts.setdefault(column, {})[len(rows)] = value
            else:
                row[column] = number
        _check_size(path, len(rows) + 1, len(columns))
        rows.append(row)
        lines.append(line)
    values = np.full((len(rows), len(columns)), np.nan)
    for index, row in enumerate(rows):
        values[index, : len(row)] = row
    return _table(path, list(columns), values, texts, lines, line_noun)


def _leaves(value: dict[str, Any] | list[Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, dict | list):
            yield from _leaves(item, f"{prefix}{key}_")
        elif item is not None:
            yield f"{prefix}{key}", item


def _check_size(path: Path, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{path} has more than {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells, which is the limit. "
            "Leave out the columns that are not needed, or fit it in shorter parts."
        )


def _table(
    path: Path,
    headings: list[str],
    values: Float[np.ndarray, "rows columns"],
    texts: dict[int, dict[int, str]],
    lines: Sequence[int],
    line_noun: str = "line",
) -> DelimitedTable:
    if not values.size:
        raise InputError(f"{path} holds no rows of data. Export it again.")
    values[np.isinf(values)] = np.nan
    return DelimitedTable(path, headings, values, texts, lines, line_noun)
