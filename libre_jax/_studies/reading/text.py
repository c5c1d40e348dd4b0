"""An experiment file as editors save it, and its keys checked one by one."""

import re
import tomllib
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from charset_normalizer import from_bytes

from libre_jax._inputs.checks import suggestion
from libre_jax._studies.tasks.named import as_key

MOST_BYTES, MOST_NESTING = 1 << 20, 20
_TOO_LARGE = "An experiment file can have at most 1 MiB. Use grids and ranges, or split it."
_TOO_DEEP = f"Lists and tables can be nested at most {MOST_NESTING} deep."
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_PROBLEM_KEYS = {"name", "family", "label", "bounds", "minimum", "reference", "digits", "numbers"}
_PROBLEM_KEYS |= {"class", "function", "number", "dimension", "seed"}
_PASTED = {
    "[\u201c\u201d]": " Use straight quotes.",
    "\xa0": " Replace the no-break spaces with plain ones.",
    r'"[^"\n]*\\': " For a backslash, put the text in single quotes.",
    "```": " Remove the lines with ```.",
}


class ExperimentError(ValueError):
    """A mistake in an experiment, with the key at which it stands."""


def decoded(content: bytes, most: int = MOST_BYTES) -> str:
    if len(content) > most:
        raise ExperimentError(_TOO_LARGE)
    if (text := from_bytes(content, cp_isolation=_ENCODINGS, threshold=1).best()) is None:
        raise ExperimentError("The file isn't UTF-8. Save it as UTF-8.")
    if text.encoding == "cp1252":
        message = "The file isn't UTF-8, and was read as Windows-1252. Save it as UTF-8."
        warnings.warn(message, stacklevel=2)
    return str(text)


def parsed(text: str) -> dict[str, Any]:
    """With the keys in lower case, except in the tables of problems."""
    if len(text) > MOST_BYTES:
        raise ExperimentError(_TOO_LARGE)
    # The parser's time grows as the square of a dotted key's length.
    if re.search(rf"(?m)^[ \t\[]*(?:[\w\"' -]+\.){{{MOST_NESTING}}}[^=\]\n]*[=\]]", text):
        raise ExperimentError(_TOO_DEEP)
    text = "\n".join(text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").split("\r"))
    try:
        return _lowered(tomllib.loads(unicodedata.normalize("NFC", text)))
    except RecursionError:
        raise ExperimentError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        hint = "".join(hint for signs, hint in _PASTED.items() if re.search(signs, text))
        raise ExperimentError(f"This is not valid TOML: {error}.{hint}") from None


def _lowered(value: Any, depth: int = 0, is_users: bool = False) -> Any:
    """Keys in their one spelling. Those of problems may be the user's, and are left for later."""
    if depth > MOST_NESTING:
        raise ExperimentError(_TOO_DEEP)
    if isinstance(value, list):
        return [_lowered(entry, depth + 1, is_users) for entry in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, entry in value.items():
        if (name := key if is_users else as_key(key)) in lowered:
            raise ExperimentError(f"{key}: this key is given twice, in different spellings.")
        lowered[name] = _lowered(entry, depth + 1, is_users or (name, depth) == ("problems", 0))
    return lowered


def respelled_problem(table: dict[str, Any]) -> dict[str, Any]:
    """A table of problems. The keys that go to a user's own function keep their spelling."""
    is_own = any(as_key(k) == "name" and ".py" in str(name) for k, name in table.items())
    ours = {k: v for k, v in table.items() if not is_own or as_key(k) in _PROBLEM_KEYS}
    _lowered(dict.fromkeys(ours))  # It refuses a key that is given twice.
    return {as_key(key) if key in ours else key: value for key, value in table.items()}


@contextmanager
def at(key: str) -> Iterator[None]:
    """Put a key in front of the errors raised inside."""
    try:
        yield
    except ExperimentError as error:
        raise ExperimentError(f"{key}.{error}") from None
    except (ValueError, TypeError) as error:
        raise ExperimentError(f"{key}: {error}") from None
    except OSError as error:
        raise ExperimentError(f"{key}: {error.strerror or error}.") from None


def refuse_unknown(table: dict[str, Any], known: Iterable[str]) -> None:
    known = list(known)
    for key in table:
        if key not in known:
            raise ExperimentError(f"{key}: there is no such key. {suggestion(key, known)}")


def text_at(table: dict[str, Any], key: str, default: str | None = None) -> str:
    value = table.get(key, default)
    if not isinstance(value, str):
        fault = "it is missing" if value is None else f"it must be a text in quotes, not {value!r}"
        raise ExperimentError(f"{key}: {fault}.")
    # TOML reads the start of \beta, \frac, \nu, \rho or \tau as a control character.
    is_formula = key != "description" and re.search(r"\$[^$]*[\t\n\r][a-z]", value)
    if is_formula or re.search("[\b\f]", value):
        raise ExperimentError(
            f"{key}: in double quotes, TOML reads a backslash and the next letter as a control "
            r"character. Put the text in single quotes, as in '$\beta$'."
        )
    return value.strip()


def choice_at(
    table: dict[str, Any], key: str, choices: Iterable[str], default: str | None = None
) -> str:
    word, choices = text_at(table, key, default).lower(), list(choices)
    if word not in choices:
        raise ExperimentError(f"{key}: there is no {word!r}. {suggestion(word, choices)}")
    return word


def tables_at(table: dict[str, Any], key: str) -> list[dict[str, Any]]:
    entries = [table[key]] if isinstance(table.get(key), dict) else table.get(key)
    if (
        not entries
        or not isinstance(entries, list)
        or not all(isinstance(e, dict) for e in entries)
    ):
        raise ExperimentError(f"{key}: give at least one table that starts with [[{key}]].")
    return entries
