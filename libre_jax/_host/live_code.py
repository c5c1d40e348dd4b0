"""A digest of the package's code as it is in memory, which a patch or a reload changes."""

import enum
import hashlib
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

PACKAGE = __name__.partition(".")[0]
VERSIONED = {"equinox", "jax", "jaxlib", "jaxtyping", "numpy", *sys.stdlib_module_names}
"""The code of these libraries is known by its name and their versions."""

_NEVER_TRACED = "_cli", "_host", "_optuna", "_studies", "_web", "optuna", "plot", "scipy", "studies"
_PLAIN = str, bytes, int, float, complex, types.NoneType, np.generic, enum.Enum
_NOTES = "__", "_abc_", "_value2", "_hashable", "_unhashable"
"""Python and its libraries keep notes on a class under such names, some only from first use."""
_SPECIAL_METHODS = {"__init__", "__call__", "__getitem__", "__check_init__", "__post_init__"}
_FIRST_SEEN: dict[str, str | None] = {}
_SHARED: ContextVar[Callable[[], str | None] | None] = ContextVar("digest", default=None)


class _ForeignError(Exception):
    """Code from outside the package and the versioned libraries has been put into the package."""


@cache
def is_covered(module: str) -> bool:
    """Whether the digest holds the code of the module with this name."""
    package, _, rest = module.partition(".")
    return package == PACKAGE and rest.partition(".")[0] not in ("", *_NEVER_TRACED)


@contextmanager
def one_digest() -> Iterator[None]:
    """A digest takes a twentieth of a second, so programs that are prepared together share one."""
    token = _SHARED.set(_SHARED.get() or cache(_digest))
    try:
        yield
    finally:
        _SHARED.reset(token)


def digest() -> str | None:
    """The digest; None if foreign code is patched in, or the code changed since an earlier call.

    Undoing a change doesn't help, because JAX may still hold traces of the changed code.
    """
    return (_SHARED.get() or _digest)()


def _digest() -> str | None:
    names = sorted(n for n in list(sys.modules) if n.startswith(PACKAGE) and is_covered(n))
    for name in names:
        found = _module_digest(sys.modules[name])
        if _FIRST_SEEN.setdefault(name, found) != found:
            _FIRST_SEEN[name] = None
    digests = [_FIRST_SEEN[name] for name in names]
    return None if None in digests else hashlib.sha256(repr(digests).encode()).hexdigest()


def _module_digest(module: types.ModuleType) -> str | None:
    words: list[Any] = []
    seen: set[int] = set()
    try:
        for name, member in list(vars(module).items()):
            # A package gains an attribute for each of its modules that is imported.
            is_ours = isinstance(member, types.ModuleType) and is_covered(member.__name__)
            if not name.startswith("__") and not is_ours:
                words.append(name)
                _spell(member, module.__name__, words, seen)
    except (_ForeignError, ValueError):  # The second is from a closure that is not yet filled.
        return None
    return hashlib.sha256(repr(words).encode()).hexdigest()


def _spell(part: Any, home: str, words: list[Any], seen: set[int]) -> None:
    """Add all that tells `part` from another object. A class is spelled out only in its `home`."""
    if isinstance(part, _PLAIN):
        words.append(part)
    elif isinstance(part, types.CodeType):
        words.append(_code_digest(part))
    elif isinstance(part, np.ndarray):
        words.append((part.dtype.name, part.shape, part.tobytes()))
    elif isinstance(part, types.ModuleType):
        words.append(_name(part.__name__, ""))
    elif isinstance(part, type) and (part.__module__ != home or id(part) in seen):
        words.append(_name(part.__module__, part.__qualname__))
    elif isinstance(part, types.FunctionType) and not is_covered(module := _module_of(part)):
        words.append(_name(module, part.__qualname__))
        _spell(getattr(part, "__wrapped__", None), home, words, seen)
    elif id(part) not in seen:
        words.append(_name(type(part).__module__, type(part).__qualname__))
        seen.add(id(part))
        for inner in _inner_parts(part):
            _spell(inner, home, words, seen)
        seen.remove(id(part))


@cache
def _code_digest(code: types.CodeType) -> bytes:
    words: list[Any] = [code.co_code, code.co_names]
    _spell(code.co_consts, "", words, set())
    return hashlib.sha256(repr(words).encode()).digest()[:12]


def _inner_parts(part: Any) -> Any:
    if isinstance(part, tuple | list):
        return part
    if isinstance(part, set | frozenset):
        return sorted(map(repr, part))
    if isinstance(part, dict):
        return [each for pair in part.items() for each in pair]
    if isinstance(part, types.FunctionType):
        cells = [cell.cell_contents for cell in part.__closure__ or ()]
        return part.__code__, part.__defaults__, part.__kwdefaults__, *cells
    if isinstance(part, type):
        members = [
            each
            for name, member in list(vars(part).items())
            if not name.startswith(_NOTES) or name in _SPECIAL_METHODS
            for each in (name, member)
        ]
        return *part.__bases__, *members
    if isinstance(part, partial):
        return part.func, part.args, part.keywords
    if isinstance(part, cached_property):
        return [part.func]
    wrapped = (getattr(part, name, None) for name in ("fget", "__func__", "__wrapped__", "method"))
    own_name = getattr(part, "__name__", None) if callable(part) else None
    return [own_name, *filter(None, wrapped)]


def _module_of(function: types.FunctionType) -> str:
    """Where the code was written. A decorator's `__module__` is that of what it wraps."""
    if function.__code__.co_filename.startswith("<string>") and function.__name__[:2] == "__":
        return "dataclasses"  # Generated, as a dataclass's `__init__` is.
    return function.__globals__.get("__name__", "")


@cache
def _name(module: str, name: str) -> tuple[str, str]:
    package = module.partition(".")[0]
    if package == "unittest" or package not in (PACKAGE, *VERSIONED):
        raise _ForeignError(module, name)
    return module, name
