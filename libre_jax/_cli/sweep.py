"""`libre-jax sweep`."""

import json
import statistics
import time
import tomllib
from concurrent.futures import wait
from enum import StrEnum
from typing import Annotated, Any

from typer import Option

from libre_jax._studies.reporting import tables


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


def sweep(
    classes: Annotated[str, Option(help="GKLS classes, as in 1-4,7.")] = "1-4",
    algorithm: Annotated[str, Option(help="A preset, or path.py:Name that returns one.")] = "libre",
    alpha: Annotated[str | None, Option(help="One value, or several with commas.")] = None,
    bound: Annotated[str | None, Option(help="A name, or path.py:Name.")] = None,
    lipschitz: Annotated[str | None, Option(help="A name, a number, or path.py:Name.")] = None,
    selection: Annotated[str | None, Option(help="A name, or path.py:Name.")] = None,
    partition: Annotated[str | None, Option(help="A name, or path.py:Name.")] = None,
    option: Annotated[
        list[str] | None, Option(help="Any option of the preset, as KEY=VALUE.")
    ] = None,
    stop: Annotated[str, Option(help="near, budget, gap=EPSILON or target=VALUE.")] = "near",
    max_evals: Annotated[int | None, Option(help="The most trials for a function.")] = None,
    numbers: Annotated[str, Option(help="Which functions of each class.")] = "1-100",
    kind: Annotated[str, Option(help="ND, D or D2.")] = "D",
    output: Annotated[Format, Option("--format", case_sensitive=False)] = Format.TABLE,
) -> None:
    """Solve GKLS classes, and print the trials beside the published figures."""
    from libre_jax._drivers.sweeps.sweep import planned
    from libre_jax._host.progress import progress_bar
    from libre_jax._plan.job import Options
    from libre_jax._studies.reporting.published import published
    from libre_jax._studies.tasks import named
    from libre_jax.problems import gkls

    given = {"bound": bound, "lipschitz": lipschitz, "selection": selection, "partition": partition}
    options = options_of(given, option)
    grid = (
        [options]
        if alpha is None
        else [{"alpha": _typed(each), **options} for each in alpha.split(",")]
    )
    algorithms = [named.build_algorithm(algorithm, each) for each in grid]
    stop, functions = named.normal_stop(stop), named.whole_numbers(numbers)
    sets = {
        number: gkls(number, numbers=functions, kind=kind.upper())
        for number in named.whole_numbers(classes)
    }
    if named.needs_minimum(stop):
        raise ValueError(f"The stop {stop} is for experiment files. Take near or target=VALUE.")
    standard = len(functions) == 100 and kind.upper() == "D"

    rows: list[dict[str, Any]] = []
    start = time.perf_counter()
    sweeps = [
        (
            number,
            settings,
            built,
            planned(problems, Options(built, max_evals, named.build_stop(stop))),
        )
        for number, problems in sets.items()
        for settings, built in zip(grid, algorithms, strict=True)
    ]
    # The shapes compile side by side, and nothing is timed while they do.
    wait([program.executable for *_, each in sweeps for program in each.prepare()])
    ahead = time.perf_counter() - start
    for number, settings, built, each in sweeps:
        start = time.perf_counter()
        with progress_bar(None, "Problems", len(functions)) as advance:
            result = each.run(advance)
        seconds = round(time.perf_counter() - start - each.seconds_compiling, 2)
        compiling, ahead = round(ahead + each.seconds_compiling, 2), 0
        own = published(algorithm, settings, stop, number) if standard else None
        figures = own or (published("libre", {}, stop, number) if standard else None)
        rows.append(
            {
                "class": number,
                "alpha": float(built.alpha),
                "mean": float(result.nfev.mean()),
                "median": statistics.median_low(result.nfev.tolist()),
                "most": int(result.nfev.max()),
                "first_hit": float(result.first_hit.mean()) if result.first_hit.all() else None,
                "unsolved": int((~result.success).sum()),
                "seconds": seconds,
                "compiling": compiling,
                **{
                    f"published_{name}": getattr(figures, name, None)
                    for name in ("mean", "median", "most")
                },
                "published_for": figures and (algorithm if own else "libre, alpha=0.4"),
            }
        )
    if output != Format.TABLE:
        print_rows(rows, output)
    else:
        _print_table(
            rows,
            ", ".join([algorithm, *(f"{key}={value}" for key, value in options.items())]),
            stop,
        )


def options_of(given: dict[str, Any], pairs: list[str] | None) -> dict[str, Any]:
    """A preset's options, from the flags that were given and from those of --option."""
    for pair in pairs or []:
        key, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"--option takes KEY=VALUE, not {pair!r}.")
        given = given | {key.strip(): value}
    return {key: _typed(value) for key, value in given.items() if value is not None}


def print_rows(rows: list[dict[str, Any]], output: Format, title: str = "", note: str = "") -> None:
    if output == Format.JSON:
        print(json.dumps(rows, indent=2))
    elif output == Format.CSV:
        print(tables.as_csv(rows), end="")
    else:
        tables.print_table(rows, title, note)


def _typed(text: str) -> Any:
    """A number, a boolean or a table as TOML reads it; anything else is a name."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text.strip()


def _print_table(rows: list[dict[str, Any]], name: str, stop: str) -> None:
    sources = {row["published_for"] for row in rows}
    notes = [
        "Compiling is in seconds too, and mostly comes before the first row. It is kept on disk."
    ]
    if "libre, alpha=0.4" in sources:
        notes.append(
            "Where this setting has no published figures, those of LIBRE with alpha 0.4 are shown."
        )
    if stop.startswith("gap") and any(source and source.startswith("libre") for source in sources):
        notes.append(
            "LIBRE's published figures for the gap stop don't follow from its rule, (3.7)."
        )
    columns = [key for key in rows[0] if key != "published_for" and any(row[key] for row in rows)]
    tables.print_table(
        [{key: row[key] for key in columns} for row in rows],
        f"Trials of {name} on GKLS",
        "\n".join(notes),
    )
