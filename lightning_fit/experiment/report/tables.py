"""One table for the terminal, Markdown, CSV and HTML. Text in a cell stays text in all of them."""

import csv
import io
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_MARKDOWN = re.compile(r"[\\`*\[\]<>|~&$#!]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|@")
_GAP = 2


class MeanWithInterval(NamedTuple):
    """A measured number, with its interval where it has one."""

    value: float
    interval: tuple[float, float] | None = None
    best: bool = False
    spread: float | None = None
    """The standard deviation between seeds."""


class Code(str):
    """A command or a path, set in a fixed-width face."""


Cell = str | int | float | MeanWithInterval | None


def plain_console() -> Console:
    """A console that prints text as it is. In a file or a pipe, tables are not split to fit."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for names that the terminal's encoding lacks
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 10_000
    return console


def printable(text: str) -> str:
    """Spell out control characters, which could move a terminal's cursor or break a row."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def format_number(value: float) -> str:
    """A measurement to about three significant digits."""
    if not math.isfinite(value):
        return "n/a"
    size = abs(value)
    if size and not 1e-3 <= size < 1e6:
        return f"{value:.2e}"
    decimals = max(0, 2 - math.floor(math.log10(size))) if size else 0
    return f"{value:.{decimals}f}"


def format_interval(interval: tuple[float, float] | None) -> str:
    return "[{}, {}]".format(*map(format_number, interval)) if interval else ""


def format_uncertainty(estimate: MeanWithInterval) -> str:
    """What follows the number, with a space before it."""
    spread = "" if estimate.spread is None else f" ± {format_number(estimate.spread)}"
    return f"{spread} {format_interval(estimate.interval)}".rstrip()


def format_cell(cell: Cell) -> str:
    if isinstance(cell, MeanWithInterval):
        return format_number(cell.value) + format_uncertainty(cell)
    if isinstance(cell, float):
        return f"{cell:.4g}"
    return "" if cell is None else printable(str(cell))


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", printable(text))


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    @property
    def numeric(self) -> list[bool]:
        """Which columns hold no text, and so are aligned right."""
        return [not any(isinstance(row[index], str) for row in self.rows) for index in range(len(self.columns))]

    def blocks(self, width: int, keys: int) -> list[list[int]]:
        """The columns, dealt into blocks of at most `width` characters that each start with the first `keys`."""
        widths = self._widths()
        blocks = [list(range(keys))]
        for index in range(keys, len(widths)):
            if len(blocks[-1]) > keys and sum(widths[i] for i in [*blocks[-1], index]) - _GAP > width:
                blocks.append(list(range(keys)))
            blocks[-1].append(index)
        return blocks

    def _widths(self) -> list[int]:
        columns = zip(self.columns, *self.rows, strict=True)
        return [max(cell_len(format_cell(cell)) for cell in column) + _GAP for column in columns]

    def print(self, console: Console, keys: int = 1) -> None:
        """Print in as many blocks as the terminal's width needs, each starting with the first `keys` columns."""
        lines = [[format_cell(cell) for cell in row] for row in (self.columns, *self.rows)]
        widths, numeric = self._widths(), self.numeric

        def pad(text: str, index: int) -> str:
            space = " " * (widths[index] - _GAP - cell_len(text))
            return space + text if numeric[index] else text + space

        for block in self.blocks(console.width, keys):
            header, *body = ((" " * _GAP).join(pad(line[i], i) for i in block).rstrip() for line in lines)
            console.print(Text(header, "bold"))
            console.print(Text("\n".join(body) + "\n"))

    def markdown(self) -> str:
        rule = ["--:" if numeric else ":--" for numeric in self.numeric]
        header, *body = ([_markdown_cell(cell) for cell in row] for row in (self.columns, *self.rows))
        return "".join(f"| {' | '.join(cells)} |\n" for cells in (header, rule, *body))

    def csv(self) -> str:
        """Numbers at full precision. Intervals need columns of their own."""
        stream = io.StringIO()
        csv.writer(stream, lineterminator="\n").writerows(map(_csv_cell, row) for row in (self.columns, *self.rows))
        return stream.getvalue()


def _markdown_cell(cell: Cell) -> str:
    text = format_cell(cell)
    if isinstance(cell, Code) and text:
        if "\\|" in text:  # No code span can hold this inside a table.
            return markdown_text(text)
        fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
        space = " " if "`" in text else ""
        return fence + space + text.replace("|", "\\|") + space + fence
    if isinstance(cell, MeanWithInterval) and cell.best:
        return f"**{format_number(cell.value)}**{format_uncertainty(cell)}"
    return markdown_text(text) if isinstance(cell, str) else text


def _csv_cell(cell: Cell) -> str | float | None:
    if isinstance(cell, str):
        # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
        return "'" * cell.lstrip().startswith(("=", "+", "-", "@")) + printable(cell)
    value = cell.value if isinstance(cell, MeanWithInterval) else cell
    return None if isinstance(value, float) and not math.isfinite(value) else value
