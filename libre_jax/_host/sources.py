"""A digest of the package's source files, which is void once the running code differs from them.

A kept program must not carry one process's patch into the next. So the digest also says where
each function and class was written, and what each constant is.
"""

import hashlib
import inspect
import operator
import re
import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import libre_jax

_NEVER_TRACED = "_cli", "_host", "_optuna", "_studies", "_web", "optuna", "plot", "scipy", "studies"
_TRUSTED = {"equinox", "jax", "jaxlib", "jaxtyping", "libre_jax", "numpy", *sys.stdlib_module_names}
"""Code from these is known by its name, since their versions are in every key."""


class _Seen(NamedTuple):
    members: list[Any]
    digest: str | None


_FIRST_SEEN: dict[str, _Seen] = {}


@cache
def is_covered(module: str) -> bool:
    """Whether the digest holds the code of the module with this name."""
    package, _, rest = module.partition(".")
    return package == "libre_jax" and rest.partition(".")[0] not in ("", *_NEVER_TRACED)


def digest() -> str | None:
    """None if code from outside is patched in, or anything has changed since an earlier call.

    Undoing a change doesn't help, because JAX may still hold traces of the changed code.
    """
    digests = [_module_digest(name) for name in sorted(filter(is_covered, list(sys.modules)))]
    return None if None in digests else hashlib.sha256(repr(digests).encode()).hexdigest()


def _module_digest(name: str) -> str | None:
    members = list(_members(module := sys.modules[name], name))
    if (seen := _FIRST_SEEN.get(name)) is None:
        origins, found = list(map(_origin, members)), None
        with suppress(OSError):
            # A file that was saved after the import need not hold the code that runs.
            path = Path(str(module.__file__))
            if None not in origins and path.stat().st_mtime < libre_jax._IMPORTED:
                found = hashlib.sha256(path.read_bytes() + repr(origins).encode()).hexdigest()
        _FIRST_SEEN[name] = _Seen(members, found)
    elif len(members) != len(seen.members) or any(map(operator.is_not, members, seen.members)):
        _FIRST_SEEN[name] = _Seen(members, None)
    return _FIRST_SEEN[name].digest


def _members(owner: Any, home: str) -> Iterator[Any]:
    """What a module and its classes hold."""
    for name, member in list(vars(owner).items()):
        if isinstance(member, type) and (member.__module__, member.__name__) == (home, name):
            yield from _members(member, home)
        if isinstance(member, types.FunctionType):
            yield from (member, member.__code__)
        # Python keeps notes under such names, and a package gains each module that is imported.
        elif callable(member) or not (name.startswith("__") or inspect.ismodule(member)):
            yield member


def _origin(member: Any) -> str | None:
    """Where a member was written, or else its value. None if that may be in a user's file."""
    for wrapped in ("fget", "func", "method", "__func__", "__wrapped__"):
        member = getattr(member, wrapped, member)
    if isinstance(member, types.CodeType):
        return f"{member.co_qualname} {member.co_firstlineno}"
    module = getattr(member, "__module__", None) or "builtins"
    is_trusted = module.partition(".")[0] in _TRUSTED or module.startswith("namedtuple_")
    if not is_trusted or module == "unittest.mock":
        return None
    text = repr(sorted(member) if isinstance(member, set | frozenset) else member)
    return module + re.sub(r"0x\w+", "", text)
