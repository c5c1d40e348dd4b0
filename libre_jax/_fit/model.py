"""The user's model, evaluated at many parameters at once: compiled, or else on the host."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from libre_jax._fit.chunks import Widths, in_chunks, rows_of
from libre_jax._fit.curves import Inputs
from libre_jax._fit.parameters import Parameters
from libre_jax._host.jaxprs import in_revision, traced_anew
from libre_jax._host.programs import Compiled, Program
from libre_jax._host.settings import off_devices
from libre_jax._inputs.traceable import Traceable, is_concrete


class Formula(eqx.Module):
    """A model as a function of its free parameters and its inputs.

    The inputs are the independent variables, followed by the fixed parameters.
    """

    function: Traceable[Callable[..., Any]]
    parameters: Parameters = eqx.field(static=True)
    points: tuple[int, ...] | None = eqx.field(static=True)
    """The shape of one curve, or None to take what the model returns as it is."""
    is_tuple: bool = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)

    def __call__(self, free: Any, inputs: list[Any], xp: Any = jnp) -> Any:
        """One curve. A complex one has its real parts and then its imaginary parts."""
        names, by_name, _, places = self.parameters
        variables = len(inputs) - len(names) + len(places)
        fixed, moving = iter(inputs[variables:]), iter(free)
        values = [next(moving if i in places else fixed) for i in range(len(names))]
        named = list(zip(names, by_name, values, strict=True))
        with in_revision(self.function.revision or in_revision.value):
            returned = self.function.tree()(
                tuple(inputs[:variables]) if self.is_tuple else inputs[0],
                *(value for _, is_keyword, value in named if not is_keyword),
                **{name: value for name, is_keyword, value in named if is_keyword},
            )
        if returned is None:
            raise ValueError("The model returns None. It must return the curve.")
        return xp.asarray(returned) if self.points is None else self._flat(xp.asarray(returned), xp)

    def _flat(self, curve: Any, xp: Any) -> Any:
        assert self.points is not None
        size = int(np.prod(self.points))
        given, wanted = ([n for n in shape if n != 1] for shape in (curve.shape, self.points))
        if given not in ([], [size], wanted) and (wanted != [size] or curve.size != size):
            raise ValueError(
                f"The model returns the shape {curve.shape}, and a curve of ydata has the shape "
                f"{self.points}. Check xdata, and whether the points lie along another `axis`."
            )
        curve = xp.broadcast_to(curve.ravel(), (size,))
        if self.is_complex:
            return xp.concatenate([curve.real, curve.imag]).astype(float)
        if xp.iscomplexobj(curve):
            raise ValueError("The model is complex, and ydata is real. Fit its real part or size.")
        return curve.astype(float)


def as_model(formula: Formula, inputs: Inputs, x: Float[np.ndarray, " d"], width: int) -> "Model":
    """The compiled model if JAX can trace it. `x` is a point at which to try it."""
    example = joined(inputs.shared, rows_of(inputs.own, 0))
    # On the host, an array goes to whichever device needs it.
    formula = jax.tree.map(lambda a: np.asarray(a) if _is_plain(a) else a, formula)
    try:
        revision = traced_anew(formula, list(x), example)[2]
    except Exception:
        revision = None
    if revision is None:
        # If tracing failed for a mistake in the model, this call raises it in its plain form.
        with np.errstate(all="ignore"):
            return HostModel(formula, inputs.shared, formula(x, example, np))
    function = replace(formula.function, revision=revision)
    return TracedModel(replace(formula, function=function), inputs.shared, width)


class HostModel:
    """A model in NumPy, scipy or plain Python. It is called once for each curve."""

    def __init__(self, formula: Formula, shared: tuple[Any, ...], example: np.ndarray) -> None:
        self.formula, self.shared, self._example = formula, shared, example

    @np.errstate(all="ignore")
    def curves(
        self, x: Float[np.ndarray, "k d"], own: tuple[Any, ...], rows: Int[np.ndarray, " k"]
    ) -> Float[np.ndarray, "k r"]:
        found = np.full(
            (len(x), *self._example.shape), np.nan, np.result_type(self._example, float)
        )
        for i, row in enumerate(rows):
            inputs = joined(self.shared, [None if each is None else each[row] for each in own])
            # The math module raises where NumPy gives NaN. Copies guard against changes in place.
            with suppress(ArithmeticError, ValueError):
                found[i] = self.formula(x[i], [each.copy() for each in inputs], np)
        return found

    def variants(
        self,
        x: Float[np.ndarray, "k d"],
        own: tuple[Any, ...],
        rows: Int[np.ndarray, " k"],
        settings: Float[np.ndarray, "m s"],
        varied: tuple[int, ...],
    ) -> Float[np.ndarray, "k m r"]:
        """The curves at each point, with the parameters `varied` at each of their `settings`."""
        x = np.repeat(x[:, None], len(settings), axis=1)
        x[..., varied] = settings
        found = self.curves(x.reshape(-1, x.shape[2]), own, np.repeat(rows, len(settings)))
        return found.reshape(*x.shape[:2], -1)


class TracedModel:
    """A model that JAX compiles. Its inputs are arguments, so other numbers compile nothing."""

    def __init__(self, formula: Formula, shared: tuple[Any, ...], width: int) -> None:
        self.formula, self.shared, self.width = formula, shared, width
        self._leaves = jax.device_put(off_devices(jax.tree.leaves((formula, shared))))
        self._programs: dict[Any, Compiled] = {}

    def curves(
        self, x: Float[np.ndarray, "k d"], own: tuple[Any, ...], rows: Int[np.ndarray, " k"]
    ) -> Float[np.ndarray, "k r"]:
        def some(chunk: np.ndarray) -> Any:
            return self.run(_CURVES, x[chunk], rows_of(own, rows[chunk]))

        return in_chunks(some, len(x), self.width)

    def variants(
        self,
        x: Float[np.ndarray, "width d"],
        own: tuple[Any, ...],
        rows: Int[np.ndarray, " width"],
        settings: Float[np.ndarray, "m s"],
        varied: tuple[int, ...],
    ) -> Float[Array, "width m r"]:
        """As on the host, for one chunk. What doesn't depend on `varied` is computed once."""
        return self.run(_VARIANTS, x, rows_of(own, rows), settings, varied=varied)

    def run(self, program: Program, *arrays: Any, **static: Any) -> Any:
        """A program whose first arguments are the formula and the shared inputs."""
        if (key := (program, *static.values())) not in self._programs:
            self._programs[key] = program.compiled(self.formula, self.shared, *arrays, **static)
        return self._programs[key](self._leaves, *arrays)


Model = HostModel | TracedModel


def widths_for(count: int, points: int) -> Widths:
    """A call with few curves compiles only the narrow programs."""
    widths = Widths.of(points)
    return Widths(widths.for_count(count), widths.narrow)


def _is_plain(leaf: Any) -> bool:
    return is_concrete(leaf) and not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def joined(shared: Any, own: Any) -> list[Any]:
    return [a if b is None else b for a, b in zip(shared, own, strict=True)]


def _curves(formula: Formula, shared: Any, x: Float[Array, "k d"], own: Any) -> Array:
    return jax.vmap(lambda x, own: formula(x, joined(shared, own)))(x, own)


def _variants(
    formula: Formula, shared: Any, x: Array, own: Any, settings: Array, varied: tuple[int, ...]
) -> Float[Array, "k m r"]:
    def one(x: Array, own: Any, setting: Array) -> Array:
        free = [setting[varied.index(i)] if i in varied else x[i] for i in range(len(x))]
        return formula(free, joined(shared, own))

    return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(x, own, settings)


_CURVES, _VARIANTS = Program(_curves), Program(_variants)
