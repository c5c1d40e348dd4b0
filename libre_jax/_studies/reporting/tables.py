"""Rows of results as text. What users wrote stays text in every format."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

Rows = Sequence[Mapping[str, Any]]
_DIGITS, _MOST_DECIMALS = 6, 8
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2212": "$-$",
    "\u221e": r"$\infty$",
}
_CAPITALS = "GAMMA", "DELTA", "THETA", "LAMBDA", "XI", "PI", "SIGMA", "PHI", "PSI", "OMEGA"


def shown(value: Any) -> str:
    if isinstance(value, float):
        text = f"{value:.2f}" if abs(value) >= 100 and abs(value) < 1e9 else f"{value:.6g}"
        return text.removesuffix(".00")
    return "" if value is None else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(value))


def cells(rows: Rows) -> list[tuple[str, ...]]:
    """The rows as texts. The numbers of a column have the same digits."""
    columns = (
        (_chances if name.endswith("_p") else _column)([row[name] for row in rows])
        for name in rows[0]
    )
    return list(zip(*columns, strict=True))


def _chances(values: list[Any]) -> list[str]:
    return ["" if value is None else f"{value:.2g}" for value in values]


def _column(values: list[Any]) -> list[str]:
    def is_number(value: Any) -> bool:
        return type(value) is not bool and isinstance(value, int | float) and math.isfinite(value)

    numbers = list(filter(is_number, values))
    largest = max(map(abs, numbers), default=0) or 1
    smallest = min((abs(number) for number in numbers if number), default=1)
    # Two decimals from 100 on, six digits below, and the smallest number must show two digits.
    needed = 2 if largest >= 100 else _DIGITS - 1 - math.floor(math.log10(largest))
    needed = max(needed, 1 - math.floor(math.log10(smallest)))
    decimals = next(
        (n for n in range(needed) if all(round(x, n) == round(x, needed) for x in numbers)), needed
    )
    is_wide = decimals > _MOST_DECIMALS or largest >= 1e12
    style = f".{_DIGITS - 1}e" if is_wide else f".{decimals}f"
    return [format(value, style) if is_number(value) else shown(value) for value in values]


def heading(column: str) -> str:
    return column.replace("_", " ")


def is_numeric(rows: Rows, column: str) -> bool:
    return not any(isinstance(row[column], str) for row in rows)


def as_csv(rows: Rows) -> str:
    """Texts are quoted, and get an apostrophe wherever a spreadsheet might start a formula.

    That is also after a semicolon, a tab or a line break, where some split a quoted text too.
    """

    def field(value: Any) -> str:
        if not isinstance(value, str):
            return "" if value is None else str(value)
        inert = re.sub(r"""(^|[;\t\r\n])(?=[ "]*[=+\-@])|^(?=[\t\r])""", r"\1'", value)
        return '"{}"'.format(inert.replace('"', '""'))

    lines = [list(rows[0]), *(map(field, row.values()) for row in rows)] if rows else []
    return "".join(",".join(line) + "\n" for line in lines)


def markdown_text(value: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", shown(value))


def as_markdown(rows: Rows) -> str:
    lines = [
        [markdown_text(heading(column)) for column in rows[0]],
        ["--:" if is_numeric(rows, column) else "---" for column in rows[0]],
        *(list(map(markdown_text, row)) for row in cells(rows)),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex_text(value: Any) -> str:
    return "".join(map(_latex_letter, shown(value)))


def _latex_letter(letter: str) -> str:
    """pdflatex knows Latin letters. Greek ones, which name settings, become its symbols."""
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    name = greek and greek[2].replace("LAMDA", "LAMBDA")
    if greek and name and (name in _CAPITALS if greek[1] == "CAPITAL" else name != "OMICRON"):
        return f"$\\{name.capitalize() if greek[1] == 'CAPITAL' else name.lower()}$"
    return _LATEX.get(letter, "\\" * (letter in "&%$#_{}") + letter)


def best_cells(rows: Rows, better: Mapping[str, Any]) -> set[tuple[int, str]]:
    """The rows and columns of the best entries among the rows on the same problems."""
    found = set()
    for _, own in groupby(
        enumerate(rows), lambda pair: pair[1].get("problems", pair[1].get("tolerance"))
    ):
        group = list(own)
        for column in better.keys() & rows[0].keys():
            entries = {i: row[column] for i, row in group if row[column] is not None}
            # Where all are equal, none stands out.
            if len({row[column] for _, row in group}) > 1:
                best = better[column](entries.values())
                found |= {(i, column) for i, entry in entries.items() if entry == best}
    return found


def as_latex(rows: Rows, better: Mapping[str, Any]) -> str:
    """It needs the package booktabs. `better` has `min` or `max` for the columns to mark."""
    alignment = "".join("r" if is_numeric(rows, column) else "l" for column in rows[0])
    marked, lines = best_cells(rows, better), []
    for i, line in enumerate(cells(rows)):
        texts = zip(rows[0], map(latex_text, line), strict=True)
        entries = (
            rf"\textbf{{{text}}}" if (i, column) in marked else text for column, text in texts
        )
        is_new = i and rows[i].get("problems") != rows[i - 1].get("problems")
        lines.append(r"\addlinespace " * bool(is_new) + " & ".join(entries) + r" \\")
    head = " & ".join(latex_text(heading(column)) for column in rows[0]) + r" \\"
    parts = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *lines]
    return "\n".join([*parts, r"\bottomrule", "\\end{tabular}\n"])


def print_table(rows: Rows, title: str, note: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table, console = (
        Table(box=box.SIMPLE_HEAD, pad_edge=False),
        Console(markup=False, emoji=False, highlight=False),
    )
    for column in rows[0]:
        table.add_column(
            heading(column).replace(" ", "\n", 1),
            justify="right" if is_numeric(rows, column) else "left",
        )
    for row in cells(rows):
        table.add_row(*row)
    # A narrow terminal may wrap lines, but must not cut figures.
    console.width = max(
        console.width, console.measure(table, options=console.options.update(width=999)).maximum
    )
    console.print(shown(title), style="bold")
    console.print(table)
    if note:
        console.print(note)
