"""Published runs as a frame of runs: on their own, or on the problems of one's own runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from libre_jax._inputs.checks import suggestion
from libre_jax._runs.frame import completed
from libre_jax._studies.reading.experiment import Publication
from libre_jax._studies.reading.spreadsheet import published_runs
from libre_jax.problems._directgolib import tables
from libre_jax.problems._directgolib.library import STUDIES, properties_of

_OF_A_PROBLEM = "problems", "problem", "pool", "function", "dimension", "properties", "minimum"


def with_published(own: Any, publications: Sequence[Publication]) -> tuple[Any, list[str]]:
    """The frame with these runs too, and notes on those that are left out."""
    import pandas as pd

    frames, notes = [own] if len(own) else [], []
    for publication in publications:
        theirs = _frame_of(publication)
        if len(own):
            count, theirs = len(theirs), _matched(theirs, own, publication.file.name)
            if left := count - len(theirs):
                notes.append(f"{left} runs of {publication.file.name} are on other problems.")
        taken = {name for frame in frames for name in frame["algorithm"]}
        names = [f"{name} (published)" if name in taken else name for name in theirs["algorithm"]]
        frames.append(theirs.assign(algorithm=names, entry=-1))
    return completed(pd.concat(frames, ignore_index=True)) if publications else own, notes


def _frame_of(publication: Publication) -> Any:
    import pandas as pd

    runs, file = published_runs(publication.file), publication.file.name
    for column, wanted in publication.wanted.items():
        held = list(dict.fromkeys(run.get(column) for run in runs))
        spelled = [each if each in held else _other_case(each, held) for each in wanted]
        if unknown := [each for each in spelled if each not in held]:
            choices = suggestion(str(unknown[0]), [str(each) for each in held if each is not None])
            raise ValueError(f"{file} has no run with the {column} {unknown[0]!r}. {choices}")
        runs = [run for run in runs if run.get(column) in spelled]
    tolerances: dict[Any, set[Any]] = {}
    for run in runs:
        run["set"] = run.get("problems") or run.get("study")
        tolerances.setdefault(run["set"], set()).add(run.get("tolerance"))
        run |= _identified(run)
    for run in runs:
        is_one = len(tolerances[run["set"]]) == 1 or run.get("tolerance") is None
        label = run["set"] or publication.file.stem
        run["pool"] = run["problems"] = (
            label if is_one else f"{label}, tolerance={run['tolerance']:g}"
        )
    frame = pd.DataFrame(runs)
    numbers = frame.columns.intersection(["trials", "budget", "first_hit", "value", "dimension"])
    frame = completed(frame.astype(dict.fromkeys(numbers, float)))
    # Without a stated budget, the longest run on a set stands for it.
    budget = frame["budget"].fillna(frame.groupby("problems")["trials"].transform("max"))
    return frame.assign(budget=budget, trials=frame["trials"].fillna(budget))


def _other_case(wanted: Any, held: list[Any]) -> Any:
    alike = [each for each in held if str(each).lower() == str(wanted).lower()]
    return alike[0] if len(alike) == 1 else wanted


def _identified(run: dict[str, Any]) -> dict[str, Any]:
    """A problem of DIRECTGOLib's studies is known by its number there."""
    problem, function, dimension = (run.get(key) for key in ("problem", "function", "dimension"))
    study = STUDIES.get(str(run.get("study")).upper())
    if study and isinstance(problem, int) and 0 < problem <= len(listed := tables.of_study(study)):
        function, dimension = listed[problem - 1]["name"], int(listed[problem - 1]["dimension"])
    elif not isinstance(problem, int):
        function, problem = function or problem, problem or function
        problem = f"{problem}, d = {dimension:g}" if dimension else problem
    known = properties_of(function) if study and function else ()
    return {
        "problem": problem,
        "function": function,
        "dimension": dimension,
        "properties": ", ".join(known),
    }


def _matched(theirs: Any, own: Any, file: str) -> Any:
    """Problems are matched by function and dimension or, without names, by set and number."""
    problems = own.drop_duplicates(["problems", "problem"])
    by_name = theirs["function"].notna().all() and problems["function"].notna().any()
    has_sets = theirs["set"].notna().all() and problems["problems"].nunique() > 1
    has_dimension = theirs["dimension"].notna().all()
    names = ["function"] if by_name else ["problem", *["problems"] * bool(has_sets)]
    names += ["dimension"] * bool(has_dimension)

    def keys(frame: Any) -> list[Any]:
        plain = (
            frame[name].astype(float) if name == "dimension" else frame[name] for name in names
        )
        return list(
            zip(*(column.map(lambda each: str(each).lower()) for column in plain), strict=True)
        )

    places: dict[Any, list[int]] = {}
    for place, key in enumerate(keys(problems)):
        places.setdefault(key, []).append(place)
    found = [places.get(key, []) for key in keys(theirs)]
    words = " and ".join(names)
    if not any(found):
        raise ValueError(f"No run of {file} is on one of these problems, by its {words}.")
    if any(len(each) > 1 for each in found):
        raise ValueError(
            f"By its {words}, a run of {file} fits several of these problems. Give it the columns "
            "problems and problem, as the table of runs has them."
        )
    ours = problems.iloc[[each[0] for each in found if each]]
    theirs = theirs[list(map(bool, found))].assign(
        **{name: ours[name].to_numpy() for name in _OF_A_PROBLEM}
    )
    if theirs.duplicated(["algorithm", "problems", "problem", "seed"]).any():
        raise ValueError(
            f"{file} has several runs of one algorithm on one problem. Choose a study and a "
            "tolerance, or give the runs a seed."
        )
    # All are held to one budget, and a published run that took longer is unsolved.
    budget = ours["budget"].to_numpy(float)
    solved = theirs["solved"] & (theirs["trials"] <= budget)
    return theirs.assign(solved=solved, budget=budget, trials=np.minimum(theirs["trials"], budget))
