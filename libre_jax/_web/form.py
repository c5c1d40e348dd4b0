"""From the form's fields to an experiment file."""

import re
from typing import Any

import tomli_w
from werkzeug.datastructures import MultiDict

from libre_jax._studies.reading.experiment import FORMAT

ALGORITHMS = (
    "libre",
    "hybrid",
    "libre_local",
    "disimpl_v",
    "gb_disimpl_v",
    "disimpl_c",
    "direct",
    "scipy.direct",
    "scipy.dual_annealing",
    "scipy.differential_evolution",
    "nlopt.direct_l",
)
DEFAULTS = MultiDict(
    {
        "title": "My study",
        "classes": "1-2",
        "numbers": "1-100",
        "algorithms": "libre",
        "alpha": "0.2, 0.4",
        "stop": "near",
    }
)


def as_text(form: MultiDict[str, str]) -> str:
    """What is wrong in a field is passed on, for the reader of files to explain."""
    fields = {name: value.strip() for name, value in form.items() if value.strip()}
    if "text" in form:
        return form["text"]
    if re.search(r"(?<![\d.])\d+,\d+(?![\d.])", fields.get("alpha", "")):
        raise ValueError("alpha: write decimals with a point, as in 0.2, 0.4.")
    alphas = (
        {"alpha": [_number(word) for word in fields["alpha"].split(",")]}
        if "alpha" in fields
        else {}
    )
    algorithms: list[dict[str, Any]] = [
        {"name": name} | (alphas if name in ("libre", "hybrid") else {})
        for name in form.getlist("algorithms")
    ]
    if "plugin" in fields:
        role = fields.get("role", "bound")
        source = {key: fields[key] for key in ("git", "revision") if key in fields}
        algorithms.append(
            {"name": "libre", role: fields["plugin"]} | source | (alphas if role != "name" else {})
        )
    experiment: dict[str, Any] = {"format": FORMAT} | {
        key: fields[key] for key in ("title", "stop") if key in fields
    }
    if "max_evals" in fields:
        experiment["max_evals"] = _number(fields["max_evals"])
    experiment["problems"] = [
        {
            "family": "gkls",
            "class": fields.get("classes", ""),
            "numbers": fields.get("numbers", "1-100"),
        }
    ]
    experiment["algorithms"] = algorithms
    if "measure" in fields:
        experiment["report"] = {"measure": fields["measure"]}
    return tomli_w.dumps(experiment)


def beside_fields(form: MultiDict[str, str], mistake: Exception) -> dict[str, str]:
    """The message under the name of its field, without the keys of a file that was never seen."""
    if "text" in form:
        return {"text": str(mistake)}
    message = mistake.strerror or "" if isinstance(mistake, OSError) else str(mistake)
    found = re.match(r"([\w.\[\]]+): (.*)", message, re.DOTALL)
    path, words = found.groups() if found else ("", message)
    key, place = path.rpartition(".")[2], re.match(r"algorithms\[(\d+)\]", path)
    is_plugin = place and int(place[1]) > len(form.getlist("algorithms"))
    if path.startswith("problems"):
        field = "numbers" if "numbers" in key + words else "classes"
    elif key in ("alpha", "git", "revision", "stop", "max_evals", "measure", "title"):
        field = key
    else:
        field = "plugin" if is_plugin or (not path and form.get("plugin")) else "algorithms"
    if path == "algorithms":
        words = "Tick at least one algorithm, or name a plug-in."
    return {
        field: words[:1].upper() + words[1:] if re.match(r"(it|write|give)\b", words) else words
    }


def _number(word: str) -> int | float | str:
    try:
        return int(word) if word.isdecimal() else float(word)
    except ValueError:
        return word
