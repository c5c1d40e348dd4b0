"""Build the site in `build/site`, with Zensical.

The pages are written to be read in the repository, so they are first fitted to the site in
`build/pages`. The README becomes the home page, each notebook becomes a page, and any other file
that a page links to is copied. The reference gets its signatures and constants from the code.
"""

import dataclasses
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import nbformat
from nbconvert import MarkdownExporter

import libre_jax as lj
from libre_jax._inputs.tunable import Tunable

ROOT = Path(__file__).resolve().parent.parent
PAGES, SITE = ROOT / "build/pages", ROOT / "build/site"
LINK = re.compile(r"(?<=\]\()(?!https?:|#)([^)#\s]+)")
ENTRY = re.compile(r"^::: (\S+)$", re.MULTILINE)
CONSTANTS = "<!-- The site has the table here. -->"
INTERFACE = (ROOT / "tests/data/interface.txt").read_text(encoding="utf-8")


def place(path: Path) -> Path:
    """Where a file of the repository lies among the site's sources."""
    name = path.relative_to(ROOT).as_posix()
    if name.endswith((".py", ".toml", ".csv", ".cff", "LICENSE")):
        name += ".txt"  # A browser shows such a file, and would download the others.
    name = "index.md" if name == "README.md" else name
    return PAGES / name.removeprefix("docs/").replace(".ipynb", ".md")


def write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def notebook_page(path: Path) -> str:
    resources = {"output_files_dir": path.stem}
    text, made = MarkdownExporter().from_notebook_node(nbformat.read(path, 4), resources)
    for name, picture in made["outputs"].items():
        write(place(path).parent / name, picture)
    return text.replace("![png]", "![The picture that this cell draws]")


def write_pages() -> None:
    sources = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
    pages = {path: path.read_text(encoding="utf-8") for path in sources}
    pages |= {path: notebook_page(path) for path in ROOT.glob("notebooks/*.ipynb")}
    linked = {ROOT / "docs/style.css"}
    for path, text in pages.items():

        def relinked(link: re.Match[str], path: Path = path) -> str:
            linked.add(target := (path.parent / link[0]).resolve())
            return Path(os.path.relpath(place(target), place(path).parent)).as_posix()

        text = ENTRY.sub(entry, LINK.sub(relinked, text))
        write(place(path), text.replace(CONSTANTS, "\n".join(table_of_constants())).encode())
    for path in filter(Path.is_file, linked - pages.keys()):
        write(place(path), path.read_bytes())


def entry(found: re.Match[str]) -> str:
    """The members that are shown are those that the list of the public interface has."""
    thing, name = resolve_name(found[1]), found[1].rpartition(".")[2]
    if isinstance(thing, Mapping):
        return inspect.getdoc(thing) or ""
    members = [
        word for word in dir(thing) if f".{name}.{word}" in INTERFACE and is_code(thing, word)
    ]
    directive = f"::: {thing.__module__}.{name}\n    options:\n      members: {members or 'false'}"
    is_built = f"\n{found[1]}(" in INTERFACE
    return f"```python\n{signature(found[1], thing)}\n```\n\n{directive}" if is_built else directive


def is_code(kind: Any, word: str) -> bool:
    """Fields are in the table that the class's own docstring makes."""
    member = inspect.getattr_static(kind, word)
    return inspect.isfunction(member) or isinstance(member, property | classmethod | bool)


def signature(name: str, thing: Any) -> str:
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


def table_of_constants() -> Iterator[str]:
    """Each number of the default's parts, with the words of its docstring."""
    lj.hybrid()  # This imports the parts.
    pending, parts = [Tunable], {}
    while pending:
        pending += (kind := pending.pop()).__subclasses__()
        parts[kind.__name__] = kind
    yield from ("| constant | value | meaning |", "|---|--:|---|")
    for name, kind in sorted(parts.items()):
        text = inspect.cleandoc(kind.__doc__ or "").partition("Attributes:")[2]
        described = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", text, re.MULTILINE))
        for field in dataclasses.fields(kind):
            if field.name in described and type(field.default) in (int, float):
                meaning = " ".join(described[field.name].split())
                yield f"| `{name}.{field.name}` | {field.default:g} | {meaning} |"


def rank_entries_first() -> None:
    """Have a search for an exact name find its entry in the reference first.

    Zensical has no setting for that. It ranks by matches in the title, the path and the text, takes
    a word's beginning as a match, and leaves ties in the order of its index.
    """
    index = json.loads((file := SITE / "search.json").read_text(encoding="utf-8"))
    entries, others = [], []
    for item in index["items"]:
        is_entry = item["location"].startswith("reference/") and item["level"] == 2
        (entries if is_entry else others).append(item)
    for item in entries:
        name = item["title"].rpartition(".")[2]
        item |= {"title": name, "path": [name, *item["path"]], "text": f"{name} {item['text']}"}
    index["items"] = sorted(entries, key=lambda item: len(item["title"])) + others
    file.write_text(json.dumps(index), encoding="utf-8")


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    write_pages()
    subprocess.run([sys.executable, "-m", "zensical", "build", "--clean"], cwd=ROOT, check=True)
    rank_entries_first()
    print("To read it: python -m http.server --bind 127.0.0.1 --directory build/site")
