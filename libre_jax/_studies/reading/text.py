"""An experiment file as editors save it, and its keys checked one by one."""

import codecs
import re
import tomllib
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from libre_jax._inputs.checks import suggestion

MOST_BYTES, MOST_NESTING = 1 << 20, 20
_TOO_LARGE = "An experiment file can have at most 1 MiB. Use grids and ranges, or split it."
_TOO_DEEP = f"Lists and tables can be nested at most {MOST_NESTING} deep."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PASTED = {
    "[\u201c\u201d]": " Use straight quotes.",
    "\xa0": " Replace the no-break spaces with plain ones.",
    "```": " Remove the lines with ```.",
}


class ExperimentError(ValueError):
    """A mistake in an experiment, with the key at which it stands."""


def decoded(content: bytes) -> str:
    if len(content) > MOST_BYTES:
        raise ExperimentError(_TOO_LARGE)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ExperimentError(f"The file is damaged {encoding}. Save it as UTF-8.") from None
    text = content.decode("utf-8", "surrogateescape")
    # Western text has an accent here and there. Other code pages have runs of such bytes, or use
    # those that it leaves out or has as rare signs.
    if re.search(
        "[\udc80-\udcff][^\0-\x7f]+[\udc80-\udcff]|[\udc81\udc8d\udc8f\udc90\udc9d]|([\udc81-\udc9f].){2}",
        text,
    ):
        raise ExperimentError("The file isn't UTF-8. Save it as UTF-8.")
    message = "Some of the file isn't UTF-8, and was read as Windows-1252. Save it as UTF-8."
    warnings.warn(message, stacklevel=2)
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252"),
        text,
    )


def parsed(text: str) -> dict[str, Any]:
    """With all keys in lower case."""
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


def _lowered(value: Any, depth: int = 0) -> Any:
    if depth > MOST_NESTING:
        raise ExperimentError(_TOO_DEEP)
    if isinstance(value, list):
        return [_lowered(entry, depth + 1) for entry in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, entry in value.items():
        if (name := as_key(key)) in lowered:
            raise ExperimentError(f"{key}: this key is given twice, in different spellings.")
        lowered[name] = (
            entry if name == "bounds" and _is_shallow(entry) else _lowered(entry, depth + 1)
        )
    return lowered


def as_key(text: str) -> str:
    """The one spelling in which a file's keys are read."""
    return text.strip().lower().replace("-", "_")


def _is_shallow(bounds: Any) -> bool:
    """A table of variables' pairs, whose names are the user's and keep their spelling."""
    return isinstance(bounds, dict) and all(
        isinstance(pair, list) and not any(isinstance(end, list | dict) for end in pair)
        for pair in bounds.values()
    )


@contextmanager
def at(key: str) -> Iterator[None]:
    """Put a key in front of the errors raised inside."""
    try:
        yield
    except ExperimentError as error:
        raise ExperimentError(f"{key}.{error}") from None
    except (ValueError, TypeError) as error:
        raise ExperimentError(f"{key}: {error}") from None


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
