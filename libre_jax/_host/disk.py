"""A bounded store of bytes in the user's cache folder. It may lose anything, and never raises."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

MOST_BYTES = 512 << 20
_OFF, _ON = ("0", "off", "false", "no"), ("", "1", "on", "true", "yes")
_CHECK = hashlib.sha256().digest_size


def cache_folder() -> Path:
    return user_cache_path("libre-jax", appauthor=False)


def is_on() -> bool:
    return _folder() is not None


def read(key: str) -> bytes | None:
    if (folder := _folder()) is None:
        return None
    try:
        content = (path := folder / f"{key}.program").read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    check, payload = content[:_CHECK], content[_CHECK:]
    return payload if check == _checksum(key, payload) else None


def write(key: str, payload: bytes) -> None:
    """Store an entry atomically, and delete the least recently used beyond `MOST_BYTES`."""
    if (folder := _folder()) is None:
        return
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".program", delete=False) as draft:
            draft.write(_checksum(key, payload) + payload)
        os.replace(draft.name, folder / f"{key}.program")
    with suppress(OSError):
        entries = sorted(((path.stat(), path) for path in folder.glob("*.program")), key=_age)
        excess = sum(facts.st_size for facts, _ in entries) - MOST_BYTES
        for facts, path in entries:
            if excess > 0:
                path.unlink(missing_ok=True)
                excess -= facts.st_size


def _age(entry: tuple[os.stat_result, Path]) -> int:
    return entry[0].st_mtime_ns


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _folder() -> Path | None:
    """An entry is code that will run, so a folder that others can write to isn't used."""
    setting = os.environ.get("LIBRE_JAX_CACHE", "")
    if setting.strip().lower() in _OFF:
        return None
    try:
        is_default = setting.strip().lower() in _ON
        folder = (cache_folder() if is_default else Path(setting).expanduser()) / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_private = not hasattr(os, "getuid") or (
        facts.st_uid == os.getuid() and not facts.st_mode & 0o022
    )
    return folder if is_private else None
