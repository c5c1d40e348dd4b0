"""Results as pandas and xarray hold them, with each run's algorithm, settings and problem."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from libre_jax._engine.origin import varying
from libre_jax._engine.status import Status
from libre_jax._inputs.extras import needed

if TYPE_CHECKING:
    from libre_jax._engine.result import Result

_COLUMNS = "success", "status", "nfev", "first_hit", "nit", "fun", "maxcv", "nfront", "njev"
_DETAILS = "nfail", "nnan", "ncells", "lipschitz"


class Results(dict[Any, "Result"]):
    """What `sweep` returns for a dict of algorithms: a dict with the `Result` of each."""

    def to_dataframe(self) -> Any:
        """A pandas frame with a row for each run. Its column `algorithm` has the dict's keys."""
        import pandas as pd

        frames = [frame_of(result, name, self._settings) for name, result in self.items()]
        return pd.concat(frames, ignore_index=True)

    def to_xarray(self) -> Any:
        """An xarray `Dataset`, whose dimension `algorithm` has the dict's keys.

        It has NaN where an algorithm didn't run with a setting, and repeats one that has none such.
        """
        parts = [dataset_of(result, name, self._settings) for name, result in self.items()]
        swept = {name for part in parts for name in part.dims}
        for number, part in enumerate(parts):
            for name in swept & (set(part.coords) - set(part.dims)):
                is_set = not part[name].ndim and part[name].notnull()
                part = part.expand_dims(name) if is_set else part.drop_vars(name)
            parts[number] = part.rename(algorithm="label")
        xarray = needed("xarray", "xarray")
        parts = list(xarray.align(*parts, join="outer"))
        indexes = {name: part[name].values for part in parts for name in part.dims}
        parts = [
            part.drop_vars(["label", *_unshared(part, parts)]).expand_dims(
                {name: index for name, index in indexes.items() if name not in part.dims}
            )
            for part in parts
        ]
        options = {"join": "exact", "coords": "different", "compat": "equals", "data_vars": "all"}
        names = xarray.DataArray(list(map(str, self)), dims="algorithm")
        return xarray.concat(parts, names, **options).transpose("algorithm", ...)

    @property
    def _settings(self) -> list[str]:
        origins = [result._plan.origin for result in self.values()]
        return varying([own for origin in origins if origin for own in origin.numbers])


def _unshared(part: Any, parts: list[Any]) -> list[str]:
    return [n for n in part.coords if n not in part.dims and not all(n in each for each in parts)]


def labels_of(result: "Result", name: Any = None, settings: Sequence[str] = ()) -> dict[str, Any]:
    """Arrays in the shape of the runs."""
    shape = np.shape(result.nfev)
    if result._plan.origin is None:
        name = getattr(result.plan, "name", "custom") if name is None else name
        problem = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return {"algorithm": np.full(shape, str(name), object), "problem": problem}
    origin, runs = result._origin_and_runs()
    names = [plan.name if name is None else str(name) for plan in origin.plans]
    names = [f"{each}[{i}]" for i, each in enumerate(names)] if origin.is_list else names
    member, problem = origin.member_of(runs), origin.problem_of(runs)
    labels = {"algorithm": np.array(names, object)[member]} | {"member": member}
    for setting in dict.fromkeys(["alpha", *varying(origin.numbers), *settings]):
        labels[setting] = origin.setting_of(setting, runs)
    labels["problem"] = problem
    if origin.names is not None:
        labels["name"] = np.array(origin.names, object)[problem]
    return {key: np.asarray(a) for key, a in labels.items() if key != "member" or origin.is_list}


def _fields_of(result: "Result") -> Mapping[str, np.ndarray]:
    fields = {name: getattr(result, name) for name in (*_COLUMNS, *_DETAILS)}
    for path, leaf in jax.tree.leaves_with_path(result.x):
        fields["x" + "".join(f"_{jax.tree_util.keystr((k,), simple=True)}" for k in path)] = leaf
    return {name: np.asarray(array) for name, array in fields.items() if array is not None}


def frame_of(result: "Result", name: Any = None, settings: Sequence[str] = ()) -> Any:
    import pandas as pd

    columns = {key: a.ravel() for key, a in labels_of(result, name, settings).items()}
    for key, array in _fields_of(result).items():
        if result.nfront is not None and (key == "fun" or key.startswith("x")):
            continue
        flat = array.reshape(np.size(result.nfev), -1).T
        is_one = array.ndim == np.ndim(result.nfev)
        columns |= {key: flat[0]} if is_one else {f"{key}_{i}": a for i, a in enumerate(flat)}
    columns["status"] = np.array([code.name for code in Status], object)[columns["status"]]
    return pd.DataFrame(columns)


def dataset_of(result: "Result", name: Any = None, settings: Sequence[str] = ()) -> Any:
    dims, is_front = _dimensions(result), result.nfront is not None
    fields = dict(_fields_of(result))
    for path, leaf in jax.tree.leaves_with_path(result.trace):
        fields["trace_" + jax.tree_util.keystr(path, simple=True, separator="_")] = leaf
    variables = {}
    for key, array in fields.items():
        own = ["iteration"] if key.startswith("trace_") else []
        own += ["point"] if is_front and (key == "fun" or key.startswith("x")) else []
        own += ["variable"] if key == "x" else []
        by_objective = key in ("fun", "lipschitz", "trace_fun", "trace_steepest")
        own += ["objective"] if is_front and by_objective else []
        own += [f"{key}_{axis}" for axis in range(array.ndim - len(dims) - len(own))]
        variables[key] = (*dims, *own), array
    labels = labels_of(result, name, settings)
    coords = {key: _reduced(a, dims) for key, a in labels.items()}
    for key in set(coords) & set(dims):
        full = np.broadcast_to(labels[key], np.shape(result.nfev))
        coords[key] = (
            [key],
            np.moveaxis(full, dims.index(key), 0).reshape(full.shape[dims.index(key)], -1)[:, 0],
        )
    dataset = needed("xarray", "xarray").Dataset(variables, coords)
    bare = {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in coords}
    return dataset.assign_coords(bare)


def _dimensions(result: "Result") -> list[str]:
    """An axis keeps its name from the sweep if indexing has mixed no other into it."""
    count = np.ndim(result.nfev)
    if result._plan.origin is None:
        return [f"run_{axis}" if count > 1 else "run" for axis in range(count)]
    origin, runs = result._origin_and_runs()
    places = dict(
        zip(origin.axes, np.unravel_index(runs, tuple(origin.axes.values())), strict=True)
    )
    dims: list[str] = []
    for axis in range(count):
        along = [name for name, place in places.items() if np.ptp(place, axis=axis).any()]
        along = along or ([list(places)[axis]] if count == len(places) else [])
        is_own = len(along) == 1 and along[0] not in dims
        dims.append(along[0] if is_own else f"run_{axis}" if count > 1 else "run")
    return dims


def _reduced(label: np.ndarray, dims: list[str]) -> tuple[list[str], np.ndarray]:
    """The label on those dimensions alone along which it changes."""
    kept = list(dims)
    for axis in reversed(range(label.ndim)):
        first = label.take([0], axis)
        if ((label == first) | ((label != label) & (first != first))).all():
            label = first.squeeze(axis)
            del kept[axis]
    return kept, label
