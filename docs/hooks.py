"""MkDocs hooks. The pages are written to be read in the repository, and these fit them to the site.

The README becomes the home page, and each notebook a page. Any other file that a page links to is
copied. An entry of the reference gets its signature, as the running code has it.
"""

import inspect
import os
import re
from collections.abc import Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
LINK = re.compile(r"(?<=\]\()(?!https?:|#)([^)#\s]+)")
ENTRY = re.compile(r"^::: (\S+)$", re.MULTILINE)
INTERFACE = (ROOT / "tests/data/interface.txt").read_text()

_SOURCES: dict[str, Path] = {}
"""From a generated page's place in the site to the file that it was made from."""


def _place(path: Path) -> str:
    """Where a file of the repository lies in the site's sources."""
    name = path.relative_to(ROOT).as_posix()
    if name.endswith((".py", ".toml", ".csv", ".cff", "LICENSE")):
        return f"{name}.txt"  # A browser shows such a file, and would download the others.
    return (
        "index.md" if name == "README.md" else name.removeprefix("docs/").replace(".ipynb", ".md")
    )


def _notebook(path: Path) -> tuple[str, dict[str, bytes]]:
    resources = {"output_files_dir": path.stem}
    text, made = MarkdownExporter().from_notebook_node(nbformat.read(path, 4), resources)
    return text.replace("![png]", "![The picture that this cell draws]"), made["outputs"]


def on_files(files: Files, config: Any) -> Files:
    pages = {
        ROOT / name: (ROOT / name).read_text()
        for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")
    }
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        pages[path], pictures = _notebook(path)
        for name, content in pictures.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    for path, text in pages.items():
        _SOURCES[_place(path)] = path
        files.append(File.generated(config, _place(path), content=text))
    pages |= {path: path.read_text() for path in ROOT.glob("docs/**/*.md")}
    linked = {
        (path.parent / link).resolve()
        for path, text in pages.items()
        for link in LINK.findall(text)
    }
    for target in sorted(linked):
        if target.is_file() and _place(target) not in files.src_uris:
            files.append(File.generated(config, _place(target), abs_src_path=str(target)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    own = page.file.src_uri
    source = _SOURCES.get(own, ROOT / "docs" / own)

    def relinked(link: re.Match[str]) -> str:
        return os.path.relpath(_place((source.parent / link[0]).resolve()), Path(own).parent)

    return ENTRY.sub(_entry, LINK.sub(relinked, markdown))


def _entry(found: re.Match[str]) -> str:
    """The members that are shown are those that the list of the public interface has."""
    thing, name = resolve_name(found[1]), found[1].rpartition(".")[2]
    if isinstance(thing, Mapping):
        return inspect.getdoc(thing) or ""
    members = [
        word for word in dir(thing) if f".{name}.{word}" in INTERFACE and _is_code(thing, word)
    ]
    directive = f"::: {thing.__module__}.{name}\n    options:\n      members: {members or 'false'}"
    is_built = f"\n{found[1]}(" in INTERFACE
    return (
        f"```python\n{_signature(found[1], thing)}\n```\n\n{directive}" if is_built else directive
    )


def _is_code(kind: Any, word: str) -> bool:
    """Fields are in the table that the class's own docstring makes."""
    member = inspect.getattr_static(kind, word)
    return inspect.isfunction(member) or isinstance(member, property | classmethod | bool)


def _signature(name: str, thing: Any) -> str:
    words, is_keyword = [], False
    for each in inspect.signature(thing).parameters.values():
        if each.name.startswith("_"):
            continue
        if each.kind == each.KEYWORD_ONLY and not is_keyword:
            words, is_keyword = [*words, "*"], True
        default = str(each.default) if isinstance(each.default, Path) else each.default
        shown = "..." if "factory" in repr(default) else repr(default)
        stars = "**" * (each.kind == each.VAR_KEYWORD)
        words.append(stars + each.name + ("" if default is each.empty else f"={shown}"))
    line = f"{name}({', '.join(words)})"
    return (
        line if len(line) <= 80 else "\n    ".join([f"{name}(", *(f"{w}," for w in words)]) + "\n)"
    )
