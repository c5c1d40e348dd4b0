"""Published runs from a CSV file, as a spreadsheet saves it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

from libre_jax._studies.reading.text import decoded

_MOST_BYTES, _MOST_TITLE_LINES = 1 << 26, 50
_SPELLINGS = {
    "algorithm": ("solver", "method"),
    "problem": ("number", "no", "no.", "#", "id"),
    "function": ("name",),
    "problems": ("set", "suite"),
    "study": (),
    "dimension": ("d", "n", "dim"),
    "trials": ("nfev", "evaluations", "evals", "function_evaluations"),
    "solved": ("success",),
    "budget": ("max_evals",),
    **dict.fromkeys(("tolerance", "seed", "first_hit", "iterations", "value"), ()),
}
_COLUMN = {word: name for name, words in _SPELLINGS.items() for word in (name, *words)}
_TEXTS = "algorithm", "problem", "function", "problems", "study", "seed"
_NOTHING = r"|-+|\u2013|\u2014|n/?a|#n/a|nan|null|none"
_TRUTHS = dict.fromkeys(("1", "true", "yes", "y"), True) | dict.fromkeys(
    ("0", "false", "no", "n"), False
)
_FORMS = (
    "It needs a line of headings with problem or function. Besides, give the columns algorithm and "
    "trials, or a column of trials for each algorithm."
)


def published_runs(path: Path) -> list[dict[str, Any]]:
    """A dict for each run, with the file's columns under their usual names."""
    if not path.is_file():
        raise ValueError(f"There is no file of published runs {path}.")
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path.name} has more than 64 MiB. Split it.")
    try:
        runs = list(_runs_in(decoded(path.read_bytes(), _MOST_BYTES)))
        _refuse_two_spellings(runs)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path.name}: {error}") from None
    if not runs:
        raise ValueError(f"{path.name} has headings, and no runs.")
    return runs


def _refuse_two_spellings(runs: list[dict[str, Any]]) -> None:
    """DIRECT-l and DIRECT-L are two algorithms, and then they have problems in common."""
    ran: dict[str, set[Any]] = {}
    for run in runs:
        ran.setdefault(run["algorithm"], set()).add((run.get("problem"), run.get("function")))
    for one, other in combinations(ran, 2):
        if _plain(one) == _plain(other) and not ran[one] & ran[other]:
            raise ValueError(
                f"{one!r} and {other!r} may be one algorithm. Spell them alike, or further apart."
            )


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip(".")


def _key(heading: str) -> str:
    return _COLUMN.get(re.sub(r"[\s-]+", "_", heading.strip().lower()), heading.strip())


def _headings_in(text: str) -> tuple[str, Any, list[str]]:
    """The separator, a reader that stands after the headings, and those. Titles are passed over."""
    for separator in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        for _, cells in zip(range(_MOST_TITLE_LINES), reader, strict=False):
            keys = list(map(_key, cells))
            if sum(map(bool, keys)) > 1 and {"problem", "function"} & set(keys):
                return separator, reader, keys
    raise ValueError(_FORMS)


def _runs_in(text: str) -> Iterator[dict[str, Any]]:
    separator, reader, keys = _headings_in(text.lstrip("\ufeff").rstrip("\x1a"))
    algorithms = [] if "algorithm" in keys else [k for k in keys if k and k not in _SPELLINGS]
    if twice := {k for k in keys if keys.count(k) > 1 and (k in _SPELLINGS or k in algorithms)}:
        raise ValueError(f"two columns stand for {twice.pop()}. Keep one.")
    if ("trials" in keys) != ("algorithm" in keys) or not ("trials" in keys or algorithms):
        raise ValueError(_FORMS)
    seen: dict[Any, int] = {}
    spellings: dict[tuple[str, str], str] = {}
    for cells in reader:
        if not any(map(str.strip, cells)) or list(map(_key, cells)) == keys:
            continue
        try:
            if any(map(str.strip, cells[len(keys) :])):
                raise ValueError(
                    "it has more cells than headings. Quote a cell with a separator in it."
                )
            row = dict(zip(keys, [*map(str.strip, cells), *[""] * len(keys)], strict=False))
            known = {key: cell for key, cell in row.items() if key in _SPELLINGS}
            # Letter case tells algorithms apart, but nothing else: the first spelling stands.
            for key in known.keys() & {*_TEXTS} - {"algorithm"}:
                known[key] = spellings.setdefault((key, _plain(known[key])), known[key])
            for run in [known | {"algorithm": a, "trials": row[a]} for a in algorithms] or [known]:
                typed = _typed(run, separator)
                identity = tuple(typed.get(key) for key in (*_TEXTS, "tolerance", "dimension"))
                if seen.setdefault(identity, reader.line_num) != reader.line_num:
                    raise ValueError(
                        f"it is the run of line {seen[identity]} again. Tell them apart by a "
                        "column seed, dimension, tolerance or problems."
                    )
                yield typed
        except ValueError as error:
            raise ValueError(f"line {reader.line_num}: {error}") from None


def _typed(cells: dict[str, str], separator: str) -> dict[str, Any]:
    run: dict[str, Any] = {key: _text(cell) for key, cell in cells.items() if key in _TEXTS}
    name = run.get("problem") or run.get("function") or ""
    if not run["algorithm"] or re.fullmatch(_NOTHING, name.lower()):
        raise ValueError("it names no algorithm or no problem. Remove notes and totals.")
    if re.fullmatch(r"\d+([.,]0+)?", run.get("problem") or ""):
        run["problem"] = int(re.split("[.,]", run["problem"])[0])
    elif re.fullmatch(r"(?i)totals?|sum|mean|average|median", name):
        raise ValueError("it sums other lines up. Remove it.")
    # Tables mark a failure by a word, or by the budget that it exceeded.
    trials = re.sub(r"(?i)^(>=?|\u2265)\s*|^(inf|fail\w*|unsolved|\u221e)$", "", cells["trials"])
    for key, cell in (cells | {"trials": trials}).items():
        if key not in (*_TEXTS, "solved"):
            run[key] = _number(key, cell, separator)
    said = re.sub(r"[.,]0+$", "", cells.get("solved", "1").lower())
    if said not in _TRUTHS:
        raise ValueError(
            f"solved is {cells['solved']!r}. Write 1 or 0, true or false, or yes or no."
        )
    run["solved"] = _TRUTHS[said] and trials == cells["trials"] and run["trials"] is not None
    if "solved" in cells and _TRUTHS[said] and not run["solved"]:
        raise ValueError("it is solved, but has no number of trials.")
    if run["trials"] is not None and run["trials"] <= 0 and run["solved"]:
        raise ValueError(f"trials is {cells['trials']}. Leave it empty for an unsolved run.")
    return run


def _text(cell: str) -> str | None:
    """Our own CSV files put an apostrophe before what might start a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", unicodedata.normalize("NFC", cell)) or None


def _number(column: str, cell: str, separator: str) -> float | None:
    if re.fullmatch(_NOTHING, cell.lower()):
        return None
    text, is_count = (
        re.sub(r"[\s'\u2019_]", "", cell).replace("\u2212", "-"),
        column not in ("value", "tolerance"),
    )
    if grouped := re.fullmatch(r"(-?[1-9]\d{0,2}([.,])\d{3}(?:\2\d{3})*)(?!\2)([.,]\d+)?", text):
        is_clear = grouped[3] or text.count(grouped[2]) > 1 or grouped[2] == separator
        if is_clear:
            text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
        elif is_count:
            raise ValueError(
                f"{column} is {cell}, which may be a fraction or a number of thousands. Save the "
                "numbers without a separator of thousands."
            )
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{column} is {cell!r}, which is no number.") from None
