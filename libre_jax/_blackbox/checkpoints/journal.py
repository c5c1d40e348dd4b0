"""The checkpoint file: lines of text, to which each finished evaluation is appended.

The first line gives the version, and the length and CRC-32 of the part known to be on the disk.
The second holds the settings as JSON, and each further one `[x, values]` or `[x, values, rest]`.
Past the known part, whole lines count and a torn one doesn't. A file may be larger than the memory.
"""

import json
import os
import sys
import tempfile
import time
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, Any

VERSION = 3
_BLOCK = 1 << 20
_TITLE = b"libre-jax checkpoint "

Record = list[Any]
Content = tuple[dict[str, Any], Iterable[Record]]
"""The settings and the evaluations."""
FilePath = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A checkpoint can't be used. The file is left as it is."""


def read(path: FilePath) -> Content:
    with open(path, "rb") as file:
        settings, end = _checked_start(file, path)
        return settings, _Records(path, file.tell(), end)


def _checked_start(file: IO[bytes], path: FilePath) -> tuple[dict[str, Any], int]:
    """Read up to the first record. Returns the settings, and where the known part ends."""
    first = file.readline(200)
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
        found, checksum = _checksum(file, length)
        if first != _first_line(found, checksum, int(version)):
            raise ValueError("it is cut short" if found < length else "its checksum is wrong")
        file.seek(len(first))
        return json.loads(file.readline()), len(first) + length
    except (ValueError, IndexError) as error:
        raise CheckpointError(f"The checkpoint {path} is damaged: {error}. {way_out}") from None


@dataclass(frozen=True)
class _Records:
    path: FilePath
    start: int
    known_end: int

    def __iter__(self) -> Iterator[Record]:
        with open(self.path, "rb") as file:
            file.seek(self.start)
            for line in file:
                try:
                    x, values, *rest = json.loads(line if line.endswith(b"\n") else b"")
                except (ValueError, TypeError):
                    if file.tell() <= self.known_end:
                        raise CheckpointError(
                            f"{self.path} has a line that is no record."
                        ) from None
                    return
                yield [x, values, *rest]


def _checksum(file: IO[bytes], most: float = float("inf")) -> tuple[int, int]:
    """The length and the CRC-32 of what follows in a file."""
    length = checksum = 0
    while block := file.read(int(max(min(_BLOCK, most - length), 0))):
        length, checksum = length + len(block), zlib.crc32(block, checksum)
    return length, checksum


def write(path: FilePath, settings: dict[str, Any], records: Iterable[Record]) -> None:
    """Replace the file in one step."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The checkpoint's folder {target.parent} doesn't exist. Create it."
        )
    if target.exists():
        refuse_if_in_use(target)
    with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as folder:
        with open(draft := Path(folder, "draft"), "w+b") as file:
            start = file.write(_first_line(0, 0))
            file.writelines(map(_line, chain([settings], records)))
            file.seek(start)
            first = _first_line(*_checksum(file))
            file.seek(0)
            file.write(first)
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
        self._file.readline()
        (self._length, self._checksum), self._synced = _checksum(self._file), time.monotonic()

    def add(self, record: Record) -> None:
        line, written = _line(record), 0
        try:
            while written < len(line):
                written += self._file.write(line[written:])
        except OSError as error:
            # A torn line would hide those that follow, should there be room again.
            self._file.truncate(self._file.seek(-written, os.SEEK_CUR))
            message = f"{error.strerror}, so the checkpoint can't be extended"
            raise OSError(error.errno, message, os.fspath(self._file.name)) from None
        self._length, self._checksum = self._length + len(line), zlib.crc32(line, self._checksum)
        # A written line survives a crash of the process. Surviving a crash of the machine takes
        # an fsync, which is slow, so that is done at most once a second.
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


def _first_line(length: int, checksum: int, version: int = VERSION) -> bytes:
    return b"%s%d %016d %08x\n" % (_TITLE, version, length, checksum)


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
