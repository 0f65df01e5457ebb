"""A table in LaTeX. It needs only the booktabs package, and text in a cell stays text."""

import re
import unicodedata

from lightning_fit.experiment.report.tables import Cell, MeanWithInterval, Table, format_cell, format_number, printable

_WIDTH = 70
"""About how many characters of small type fit across a page of the `article` class."""
_SYMBOLS = {
    **{symbol: f"\\{symbol}" for symbol in "#$%&_{}"},
    "`": "{`}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "{''}",
    "±": r"$\pm$",
    **{letter: f"\\{name}{{}}" for letter, name in zip("ßøØæÆłŁ", ("ss", "o", "O", "ae", "AE", "l", "L"), strict=True)},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def latex_text(text: str) -> str:
    """Characters that pdfLaTeX cannot set without more packages appear as their code points."""

    def character(symbol: str) -> str:
        if symbol.isascii() or symbol in _SYMBOLS:
            return _SYMBOLS.get(symbol, symbol)
        letter, *marks = list(unicodedata.normalize("NFD", symbol))
        if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
        return f"(U+{ord(symbol):04X})"

    escaped = "".join(map(character, unicodedata.normalize("NFC", printable(text))))
    # At the start of a row, [ and * would be read as options of the line break before it. Two hyphens make a dash.
    return re.sub(r"^(?= *[\[*])|(?<=-)(?=-)", "{}", escaped)


def latex_table(table: Table, caption: str, label: str) -> str:
    """A `table` float. Columns that do not fit across the page go on in another block, under the same row names."""
    numeric, blocks = table.numeric, []
    for block in table.blocks(_WIDTH, keys=1):
        header, *body = (" & ".join(_cell(row[i]) for i in block) + r" \\" for row in (table.columns, *table.rows))
        alignment = "".join("r" if numeric[i] else "l" for i in block)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
        blocks.append("\n".join([*lines, r"\end{tabular}"]))
    head = [
        r"\begin{table}[htbp]",
        r"\centering\small",
        rf"\caption{{{latex_text(caption)}}}",
        rf"\label{{{label}}}\smallskip",
    ]
    return "\n".join([*head, "\n\\par\\medskip\n".join(blocks), r"\end{table}"]) + "\n"


def _cell(cell: Cell) -> str:
    if not isinstance(cell, MeanWithInterval):
        return latex_text(format_cell(cell))
    value = _number(cell.value)
    parts = [rf"\textbf{{{value}}}" if cell.best else value]
    if cell.spread is not None:
        parts.append(rf"$\pm$ {_number(cell.spread)}")
    if cell.interval:
        parts.append("[{}, {}]".format(*map(_number, cell.interval)))
    return " ".join(parts)


def _number(value: float) -> str:
    text = format_number(value)
    return f"$-${text[1:]}" if text.startswith("-") else text
