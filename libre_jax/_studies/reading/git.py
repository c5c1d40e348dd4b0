"""Plug-ins from git repositories, through a mirror in the cache folder."""

import hashlib
import os
import posixpath
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from libre_jax._host.disk import cache_folder

_OF_A_REPOSITORY = re.compile(
    "GIT_(DIR|(IMPLICIT_)?WORK_TREE|COMMON_DIR|(INDEX|GRAFT|SHALLOW)_FILE|NAMESPACE|PREFIX"
    "|(ALTERNATE_)?OBJECT_DIRECTOR(Y|IES)|REPLACE_REF_BASE|QUARANTINE_PATH)"
)
"""Git sets these in hooks, and they would point every command at that repository."""


class Checkout:
    """One commit of a repository. Without `fetch`, a mirror that is there is used as it is."""

    def __init__(self, address: str, revision: str, base: Path, fetch: bool) -> None:
        for word in (address, revision):
            if not word or word.startswith("-") or "\0" in word:
                raise ValueError(f"{word!r} is no address or revision of a git repository.")
        address = str((base / address).resolve()) if (base / address).exists() else address
        self._mirror = cache_folder() / "git" / hashlib.sha256(address.encode()).hexdigest()[:24]
        if not self._mirror.exists():
            self._mirror.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=self._mirror.parent) as draft:
                _git("clone", "--quiet", "--mirror", "--", address, str(Path(draft, "mirror")))
                try:
                    Path(draft, "mirror").rename(self._mirror)
                except OSError:
                    if not self._mirror.exists():  # Else another process was first.
                        raise
        elif fetch and not self._holds(revision):
            self._git("fetch", "--quiet", "--prune", "origin")
            self._follow_default_branch()
        self.commit = self._resolved(revision)

    def read(self, path: str) -> bytes:
        inside = posixpath.normpath(path.replace("\\", "/"))
        if "\n" in inside:
            raise ValueError(f"{path!r} is no path in a repository.")
        wanted = f"{self.commit}:{inside}\n".encode()
        answer = self._git("cat-file", "--batch", "--follow-symlinks", asked=path, given=wanted)
        head, _, content = answer.partition(b"\n")
        if not re.fullmatch(rb"\w+ blob \d+", head):
            raise ValueError(f"git can't get {path}: it is no file, nor a link to one, in there.")
        return content[:-1]

    def _git(self, *words: str, **options: Any) -> bytes:
        # Named in full, a bare repository is allowed also under safe.bareRepository=explicit.
        return _git(f"--git-dir={self._mirror}", *words, **options)

    def _follow_default_branch(self) -> None:
        """Fetching leaves a mirror's HEAD where it was when it was cloned."""
        listed = self._git("ls-remote", "--symref", "origin", "HEAD").decode(errors="replace")
        if branch := re.search(r"^ref: (refs/\S+)\tHEAD$", listed, re.MULTILINE):
            self._git("symbolic-ref", "HEAD", branch[1])
        elif commit := re.search(r"^(\w+)\tHEAD$", listed, re.MULTILINE):
            self._git("fetch", "--quiet", "origin", "HEAD")
            self._git("update-ref", "--no-deref", "HEAD", commit[1])

    def _resolved(self, revision: str) -> str:
        words = "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}"
        return self._git(*words, asked=revision).decode().strip()

    def _holds(self, revision: str) -> bool:
        """Whether `revision` is a full commit hash that the mirror has, so no fetch is needed."""
        try:
            return self._resolved(revision) == revision
        except ValueError:
            return False


def _git(*words: str, asked: str = "the repository", given: bytes = b"") -> bytes:
    settings = {
        key: value for key, value in os.environ.items() if not _OF_A_REPOSITORY.fullmatch(key)
    }
    settings |= {"GIT_TERMINAL_PROMPT": "0", "GIT_ALLOW_PROTOCOL": "file:git:http:https:ssh"}
    try:
        done = subprocess.run(
            ["git", *words], input=given, env=settings, capture_output=True, timeout=300
        )
    except (FileNotFoundError, subprocess.TimeoutExpired) as error:
        raise ValueError(f"git is missing or didn't answer: {error}") from None
    if done.returncode:
        raise ValueError(f"git can't get {asked}: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout
