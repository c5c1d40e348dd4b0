"""An analysis in LaTeX: its tables and, given a folder, the whole experimental section."""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import metadata
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

from libre_jax._catalogue.algorithms import catalogue
from libre_jax._runs.frame import COUNTS
from libre_jax._studies.reporting.analysis import Analysis
from libre_jax._studies.reporting.report import MEASURES, Section, sections
from libre_jax._studies.reporting.tables import as_latex, latex_text

_MOST_ROWS, _FLOATS_AT_ONCE = 40, 12
_PACKAGES = "libre-jax", "jax", "numpy", "scipy", "python"
_DOCUMENT = r"""\documentclass{article}
\usepackage{booktabs,graphicx}
\begin{document}
%s
\clearpage
\bibliographystyle{plain}
\bibliography{references}
\end{document}
"""
_FITTED = "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%%\n%s}\n"
_STOPS = {
    "near": "when a trial comes near the known minimizer",
    "solved": "when a trial comes within its problem's margin of the known minimum",
    "budget": "when its budget is used up",
    "percent": "when a trial comes within {}% of the known minimum",
    "target": "when a trial reaches the value {}",
    "gap": "when the best value is within {} of the least lower bound",
}


def latex(analysis: Analysis, folder: Path | None = None) -> str:
    """The folder gets the figures, `references.bib`, and `report.tex`, which compiles there."""
    note = "".join(f". {each.removesuffix('.')}" for each in analysis.warnings)
    floats = [
        _float(
            "table", f"{analysis.title}. {part.caption}{note}", _FITTED % body if folder else body
        )
        for section in sections(analysis)
        for part in _pages_of(section)
        for body in [as_latex(part.rows, part.best)]
    ]
    if folder is None:
        return _spaced(floats)
    from libre_jax._studies.reporting.figures import figures

    folder.mkdir(parents=True, exist_ok=True)
    pictures = {
        f"{number:02}-{each.kind}.pdf": each for number, each in enumerate(figures(analysis), 1)
    }
    for name, figure in pictures.items():
        (folder / name).write_bytes(figure.saved("pdf"))
    paragraph = _settings(analysis, {figure.kind for figure in pictures.values()})
    cited = set(",".join(re.findall(r"\\cite\{(.*?)\}", paragraph)).split(","))
    entries = (entry for key, entry in _references().items() if key in cited)
    (folder / "references.bib").write_text("\n".join(entries), encoding="utf-8")

    def section(prefix: str) -> str:
        included = [
            _float(
                "figure", each.caption, f"\\includegraphics[width=\\linewidth]{{{prefix}{name}}}\n"
            )
            for name, each in pictures.items()
        ]
        return f"{paragraph}\n\n{_spaced(floats + included)}"

    (folder / "report.tex").write_text(_DOCUMENT % section(""), encoding="utf-8")
    return section(f"{folder.as_posix()}/")


def _float(kind: str, caption: str, body: str) -> str:
    parts = [f"\\caption{{{latex_text(caption)}}}\n", body][:: 1 if kind == "table" else -1]
    return f"\\begin{{{kind}}}\n\\centering\n{''.join(parts)}\\end{{{kind}}}\n"


def _spaced(floats: list[str]) -> str:
    """LaTeX holds only so many floats that wait for their place."""
    batches = (floats[i : i + _FLOATS_AT_ONCE] for i in range(0, len(floats), _FLOATS_AT_ONCE))
    return "\\clearpage\n".join("\n".join(batch) for batch in batches)


def _pages_of(section: Section) -> Iterator[Section]:
    """A long table is cut between its groups, within which the best entries are marked."""
    page, continued = list[Any](), f"{section.caption}, continued"
    for _, group in groupby(section.rows, lambda row: row.get("problems", row.get("tolerance"))):
        rows = list(group)
        if page and len(page) + len(rows) > _MOST_ROWS:
            yield section._replace(rows=page)
            page, section = [], section._replace(caption=continued)
        page += rows
    yield section._replace(rows=page)


@cache
def _references() -> dict[str, str]:
    text = files(__package__).joinpath("references.bib").read_text()
    return {found[1]: found[0] for found in re.finditer(r"@\w+\{(\w+),.*?\n\}\n", text, re.DOTALL)}


def _cited(name: str) -> str:
    """An entry's `keywords` say which algorithms, families of problems or methods it is for."""
    doi = (
        re.findall(r"doi:(\S+?)\.?\s|report (\S+?)\.", f"{catalogue[name].__doc__} ")
        if name in catalogue
        else []
    )
    keys = [
        key
        for key, entry in _references().items()
        if any(name in each.split(", ") for each in re.findall(r"keywords = \{(.*)\}", entry))
        or any("".join(each) in entry for each in doi)
    ]
    return f"~\\cite{{{','.join(keys)}}}" if keys else ""


def _listed(items: Iterable[str]) -> str:
    *others, last = list(dict.fromkeys(items))
    return f"{', '.join(others)} and {last}" if others else last


def _settings(analysis: Analysis, kinds: set[str]) -> str:
    runs, entries, reporting = analysis.every, analysis.entries, analysis.reporting
    sources = {e.algorithm: e.task.algorithm for e in entries}
    labels = list(dict.fromkeys(runs["algorithm"]))
    names = {label: sources.get(label) or analysis.presets.get(label, "") for label in labels}
    families = {e.problems: e.task.suite["family"] for e in entries}
    sets = {
        pool or label: families.get(label, "")
        for pool, label in zip(runs["pool"], runs["problems"], strict=True)
    }
    if not entries:
        # The sets of a sweep have no names, but GKLS functions say what they are.
        sets = {"GKLS": "gkls"} if all(str(f).startswith("GKLS") for f in runs["function"]) else {}
    sizes = sorted({int(each) for each in runs["dimension"] if each == each})
    sentences = [
        f"We compare {_listed(latex_text(label) + _cited(name) for label, name in names.items())}.",
        f"There are {len(set(runs.problem_ids)):,} problems"
        + (f", from {_listed(latex_text(n) + _cited(f) for n, f in sets.items())}" if sets else "")
        + (
            f", in {' to '.join(map(str, dict.fromkeys([sizes[0], sizes[-1]])))} variables."
            if sizes
            else "."
        ),
    ]
    if theirs := [label for label in labels if entries and label not in sources]:
        sentences.append(f"The counts of {_listed(map(latex_text, theirs))} are published ones.")
    if reporting.tolerance is not None:
        sentences.append(
            f"A run solves its problem when a trial comes within {reporting.tolerance:g} of the "
            "known minimum, relatively if that exceeds 1."
        )
    elif entries:
        kind, _, number = entries[0].task.stop.partition("=")
        sentences.append(f"A run ends {latex_text(_STOPS[kind].format(number))}.")
    low, high = (int(f(runs["budget"])) for f in (min, max))
    sentences += [
        f"The budget is {low:,}{f' to {high:,}' * (high > low)} trials.",
        "A trial is an evaluation at a new point.",
        f"The measure is the {MEASURES[analysis.measure].lower()}.",
        "In a mean, an unsolved run costs its whole budget." * (analysis.measure in COUNTS),
        "In a ranking, unsolved and infeasible runs tie for the last place, and a problem's runs "
        "with several seeds count by their median.",
        f"Ranks are tested by Friedman's test{_cited('friedman')}, and each algorithm against "
        f"{latex_text(analysis.baseline)} by Wilcoxon's signed-rank test with Holm's correction."
        * (len(labels) > 1),
        *(
            f"{words} follow {authors}{_cited(kind)}."
            for kind, words, authors in (
                ("performance", "Performance profiles", r"Dolan and Mor\'e"),
                ("data", "Data profiles", r"Mor\'e and Wild"),
                ("targets", "Distributions of targets", "COCO"),
            )
            if kind in kinds
        ),
        "The best entries are bold.",
        _versions(analysis),
    ]
    return "\n".join(filter(None, sentences))


def _versions(analysis: Analysis) -> str:
    made = [task["environment"] for task in analysis.tasks.values()]
    if analysis.presets:
        made = [{name: metadata.version(name) for name in _PACKAGES[:-1]}]
    if not any(made):
        return ""
    others = [
        key
        for each in made
        for key in each
        if key not in ("jaxlib", "system", "cores", "devices", "commit")
    ]
    packages = dict.fromkeys([*(name for name in _PACKAGES if name in made[0]), *others])
    used = (
        f"{name} {' or '.join(sorted({each[name] for each in made if name in each}))}"
        for name in packages
    )
    machines = [f"{each['cores']} cores ({each['devices']})" for each in made if "cores" in each]
    text = f"The runs were made with {_listed(used)}" + (
        f", on {_listed(machines)}." if machines else "."
    )
    return latex_text(text) + (f" The solver follows the thesis of Gimbutas{_cited('libre-jax')}.")
