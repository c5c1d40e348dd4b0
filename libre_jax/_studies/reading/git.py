"""Plug-ins from git repositories, through a mirror in the cache folder."""

import hashlib
import os
import posixpath
import subprocess
import tempfile
from pathlib import Path

from libre_jax._studies.cache import cache_folder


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
                _git(Path(draft), "clone", "--quiet", "--mirror", "--", address, "mirror")
                Path(draft, "mirror").rename(self._mirror)
        elif fetch and not self._holds(revision):
            _git(self._mirror, "fetch", "--quiet", "--prune", "origin")
        self.commit = self._resolved(revision)

    def read(self, path: str) -> bytes:
        inside = posixpath.normpath(path.replace("\\", "/"))
        return _git(self._mirror, "cat-file", "blob", f"{self.commit}:{inside}", asked=path)

    def _resolved(self, revision: str) -> str:
        words = "rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}"
        return _git(self._mirror, *words, asked=revision).decode().strip()

    def _holds(self, revision: str) -> bool:
        """A whole commit hash can't move, so it needs no network once it is here."""
        try:
            return self._resolved(revision) == revision
        except ValueError:
            return False


def _git(folder: Path, *words: str, asked: str = "the repository") -> bytes:
    settings = {"GIT_TERMINAL_PROMPT": "0", "GIT_ALLOW_PROTOCOL": "file:git:http:https:ssh"}
    try:
        done = subprocess.run(
            ["git", *words], cwd=folder, env=os.environ | settings, capture_output=True, timeout=300
        )
    except (FileNotFoundError, subprocess.TimeoutExpired) as error:
        raise ValueError(f"git is missing or didn't answer: {error}") from None
    if done.returncode:
        raise ValueError(f"git can't get {asked}: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout
