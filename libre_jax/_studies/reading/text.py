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
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ExperimentError(f"The file is damaged {encoding}. Save it as UTF-8.") from None
    message = "Some of the file isn't UTF-8, and was read as Windows-1252. Save it as UTF-8."
    warnings.warn(message, stacklevel=2)
    return re.sub(
        "[\udc80-\udcff]",
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
        content.decode("utf-8", "surrogateescape"),
    )


def parsed(text: str) -> dict[str, Any]:
    """With all keys in lower case."""
    text = "\n".join(text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").split("\r"))
    try:
        return _lowered(tomllib.loads(unicodedata.normalize("NFC", text)))
    except tomllib.TOMLDecodeError as error:
        hint = "".join(hint for signs, hint in _PASTED.items() if re.search(signs, text))
        raise ExperimentError(f"This is not valid TOML: {error}.{hint}") from None


def _lowered(value: Any) -> Any:
    if isinstance(value, list):
        return [_lowered(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, entry in value.items():
        if (name := key.strip().lower().replace("-", "_")) in lowered:
            raise ExperimentError(f"{key}: this key is given twice, in different spellings.")
        lowered[name] = _lowered(entry)
    return lowered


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
