"""The checkpoint file: lines of text, to which each finished evaluation is appended.

The first line gives the version, and the length and CRC-32 of the part known to be on the disk.
The second holds the settings as JSON, and each further one `[x, values]`. Past the known part,
whole lines count and a torn one doesn't.
"""

import json
import os
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

VERSION = 1
_TITLE = b"libre-jax checkpoint "

Record = tuple[list[float], list[float]]
Content = tuple[dict[str, Any], list[Record]]
"""The settings and the evaluations."""
FilePath = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint can't be used. The file is left as it is."""


def read(path: FilePath) -> Content:
    first, _, body = Path(path).read_bytes().partition(b"\n")
    way_out = "It was left as it is. To start afresh, give another path or delete it."
    if not first.startswith(_TITLE):
        raise CheckpointError(
            f"{path} is no libre-jax checkpoint, or its start is damaged. {way_out}"
        )
    version, *numbers = first.removeprefix(_TITLE).split() or [b""]
    if version.isdigit() and int(version) > VERSION:
        raise CheckpointError(
            f"{path} has the newer format {int(version)}. Upgrade libre-jax to open it."
        )
    try:
        length = int(numbers[0])
        if first + b"\n" != _first_line(min(length, len(body)), zlib.crc32(body[:length])):
            raise ValueError("it is cut short" if len(body) < length else "its checksum is wrong")
        settings, *records = map(json.loads, body[:length].splitlines())
    except (ValueError, IndexError) as error:
        raise CheckpointError(f"The checkpoint {path} is damaged: {error}. {way_out}") from None
    for line in body[length:].split(b"\n")[:-1]:
        try:
            x, values = json.loads(line)
        except (ValueError, TypeError):
            break
        records.append((x, values))
    return settings, records


def write(path: FilePath, settings: dict[str, Any], records: Iterable[Record]) -> None:
    """Replace the file in one step."""
    body, target = b"".join(map(_line, [settings, *records])), Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The checkpoint's folder {target.parent} doesn't exist. Create it."
        )
    if target.exists():
        refuse_if_in_use(target)
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
        with open(draft := Path(folder, "draft"), "wb") as file:
            file.write(_first_line(len(body), zlib.crc32(body)) + body)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def refuse_if_in_use(path: FilePath) -> None:
    with open(path, "rb") as file:
        _lock(file)


class Appender:
    """Adds to a file that `write` has just made."""

    def __init__(self, path: FilePath) -> None:
        self._file = open(path, "r+b", buffering=0)  # noqa: SIM115
        _lock(self._file)
        body = self._file.readall().partition(b"\n")[2]
        self._length, self._checksum, self._synced = len(body), zlib.crc32(body), time.monotonic()

    def add(self, record: Record) -> None:
        line = _line(record)
        if self._file.write(line) != len(line):
            raise OSError(f"The disk is too full to extend the checkpoint {self._file.name}.")
        self._length, self._checksum = self._length + len(line), zlib.crc32(line, self._checksum)
        # A write outlives the process at once. Outliving the machine costs too much to do
        # each time.
        if time.monotonic() > self._synced + 1:
            self._sync()

    def close(self) -> None:
        with self._file:
            self._sync()

    def _sync(self) -> None:
        os.fsync(self._file.fileno())
        self._file.seek(0)
        self._file.write(_first_line(self._length, self._checksum))
        self._file.seek(0, os.SEEK_END)
        self._synced = time.monotonic()


def _first_line(length: int, checksum: int) -> bytes:
    return b"%s%d %016d %08x\n" % (_TITLE, VERSION, length, checksum)


def _line(content: Any) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise CheckpointError(
            f"Another run is writing to {file.name}. Give each run its own path."
        ) from None
    except OSError:
        pass  # Some network file systems have no locks.
