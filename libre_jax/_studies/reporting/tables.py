"""Rows of results as text. What users wrote stays text in every format."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]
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
}


def shown(value: Any) -> str:
    if isinstance(value, float):
        text = f"{value:.2f}" if abs(value) >= 100 and abs(value) < 1e9 else f"{value:.6g}"
        return text.removesuffix(".00")
    return "" if value is None else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(value))


def heading(column: str) -> str:
    return column.replace("_", " ")


def is_numeric(rows: Rows, column: str) -> bool:
    return not any(isinstance(row[column], str) for row in rows)


def as_csv(rows: Rows) -> str:
    """A text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(value: Any) -> Any:
        return (
            f"'{value}"
            if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
            else value
        )

    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([list(rows[0]), *(map(inert, row.values()) for row in rows)] if rows else [])
    return text.getvalue()


def markdown_text(value: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", shown(value))


def as_markdown(rows: Rows) -> str:
    lines = [
        [heading(column) for column in rows[0]],
        ["--:" if is_numeric(rows, column) else "---" for column in rows[0]],
        *([markdown_text(value) for value in row.values()] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex_text(value: Any) -> str:
    return "".join(
        _LATEX.get(letter, "\\" * (letter in "&%$#_{}") + letter) for letter in shown(value)
    )


def as_latex(rows: Rows) -> str:
    """It needs the package booktabs."""
    alignment = "".join("r" if is_numeric(rows, column) else "l" for column in rows[0])
    head, *body = (
        " & ".join(map(latex_text, line)) + r" \\"
        for line in (map(heading, rows[0]), *(row.values() for row in rows))
    )
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            head,
            r"\midrule",
            *body,
            r"\bottomrule",
            "\\end{tabular}\n",
        ]
    )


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
    for row in rows:
        table.add_row(*map(shown, row.values()))
    # A narrow terminal may wrap lines, but must not cut figures.
    console.width = max(
        console.width, console.measure(table, options=console.options.update(width=999)).maximum
    )
    console.print(shown(title), style="bold")
    console.print(table)
    if note:
        console.print(note)
