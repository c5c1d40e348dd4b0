"""As `jax.jit`, with compiled code that later processes load without tracing it again."""

import gc
import io
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from cachetools import LRUCache, cached
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from libre_jax._host import disk, limits
from libre_jax._host.jaxprs import calls_back
from libre_jax._host.kernel import KERNEL_OPTIONS, LINKS_KERNELS, as_one_kernel
from libre_jax._host.keys import key_by_export, key_by_name
from libre_jax._host.settings import current_device, engine_settings
from libre_jax._host.threads import in_background

T = TypeVar("T")
_MOST_MAPS = 0.7
"""The share of a process's memory maps from which its programs are released. A program can take
thousands, and XLA aborts the process when none is left."""
_IN_MEMORY: LRUCache[Any, "Compiled"] = LRUCache(64)
_TRACING = threading.RLock()


@dataclass(frozen=True)
class Compiled:
    """A program for arguments of certain shapes. It may still be compiling or loading."""

    shapes: Any
    """The shapes of what it returns."""
    structure: Any
    executable: Future[Any]

    def __call__(self, *arrays: Any) -> Any:
        """With the arguments that aren't static."""
        return self.structure.unflatten(self.executable.result()(*jax.tree.leaves(arrays)))


class Program:
    """A function that the host calls. Its keyword arguments are static.

    The `options` are for a CPU's compiler. With `as_kernel`, a CPU runs it as one piece of machine
    code if it can.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        donated: int | None = None,
        options: dict[str, Any] | None = None,
        as_kernel: bool = False,
    ) -> None:
        self.function, self._donated = function, donated
        self._as_kernel = as_kernel and LINKS_KERNELS
        self._cpu_options = {**(KERNEL_OPTIONS if self._as_kernel else {}), **(options or {})}

    @property
    def _options(self) -> dict[str, Any] | None:
        return self._cpu_options or None if current_device().platform == "cpu" else None

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        return self.compiled(*arrays, **static)(*arrays)

    def compiled(self, *arrays: Any, **static: Any) -> Compiled:
        """The program for these shapes. It compiles in the background while others are traced."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._eager(arrays, static)
        call = (self.function, self._donated, str(self._options)), *_signature(arrays, static)
        with _TRACING:
            if (key := _key_in_memory(call)) not in _IN_MEMORY and limits.used_maps() > _MOST_MAPS:
                # JAX's own caches hold each program too, and can only be emptied whole.
                _IN_MEMORY.clear()
                jax.clear_caches()
                key = _key_in_memory(call)
            found = _IN_MEMORY.get(key)
            if found is None or (found.executable.done() and found.executable.exception()):
                with _without_collection():
                    found = self._loaded_or_traced(
                        key_by_name(call, current_device()), arrays, static
                    )
                _IN_MEMORY[key] = found
        return found

    def compiled_for(self, device: Any, *arrays: Any, **static: Any) -> Any:
        """JAX's compiled program for a GPU that is only described. It can be read, but not run."""
        jitted, shapes, _ = self._flat(arrays, static)
        mesh = jax.sharding.Mesh([device], ("card",))
        there = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        lowered = jitted.lower(*(shape.update(sharding=there) for shape in shapes))
        # Choosing among kernels by their times would need the card.
        return lowered.compile({"xla_gpu_autotune_level": "0"})

    def _flat(self, arrays: Any, static: Any) -> tuple[Any, list[Any], list[Any]]:
        """Jitted on flat arrays; their shapes; and a list that gets the result's structure."""
        (leaves, structure), returned = jax.tree.flatten(arrays), []

        def flat(*leaves: Any) -> list[Any]:
            function = partial(self.function, **static)
            if self._as_kernel and current_device().platform == "cpu":
                function = partial(as_one_kernel, function)
            results, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            returned.append(tree)
            return results

        flat.__name__ = self.function.__name__
        owners = [i for i, each in enumerate(arrays) for _ in jax.tree.leaves(each)]
        donated = [place for place, owner in enumerate(owners) if owner == self._donated]
        # Without its unused arguments, a kept program would not say which array goes where.
        jitted = jax.jit(flat, donate_argnums=donated, keep_unused=True)
        return jitted, list(map(_shape, leaves)), returned

    def _eager(self, arrays: Any, static: Any) -> Compiled:
        function, given = partial(self.function, **static), jax.tree.structure(arrays)
        with jax.disable_jit(False):
            shapes = jax.eval_shape(function, *arrays)

        def flat(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(
                function(*jax.tree.unflatten(given, map(jax.numpy.asarray, leaves)))
            )

        (ready := Future[Any]()).set_result(flat)
        return Compiled(shapes, jax.tree.structure(shapes), ready)

    def _loaded_or_traced(self, key: str | None, arrays: Any, static: Any) -> Compiled:
        if key and (entry := _read(key)):
            with suppress(Exception):
                # Code that fails to load is compiled later, when `arrays` may have been donated.
                anew = partial(self._code, key, jax.tree.map(_shape, arrays), static)
                return _loading(entry, entry.structure, anew)
        return self._compiling(key, arrays, static)

    def _code(self, key: str, arrays: Any, static: Any) -> Any:
        return self._compiling(key, arrays, static).executable.result()

    def _compiling(self, key: str | None, arrays: Any, static: Any) -> Compiled:
        jitted, arguments, returned = self._flat(arrays, static)
        traced, (structure,), named = jitted.trace(*arguments), returned, key is not None
        # A program with a Python callback works only in this process, so it isn't stored.
        if not disk.is_on() or calls_back(traced.jaxpr):
            key = None
        elif not named:
            key = key_by_export(jitted, arguments, self._options, current_device())
        shapes = [(a.shape, a.dtype, a.weak_type) for a in traced.jaxpr.out_avals]
        extras = shapes, structure if named else None
        finish = partial(_compile, options=self._options, key=key, extras=extras)
        if key and not named and (entry := _read(key)):
            return _loading(entry, structure, lambda: finish(traced.lower()))
        executable = in_background(partial(finish, traced.lower()))
        return Compiled(_shaped(shapes, structure), structure, executable)


class _Entry(NamedTuple):
    code: tuple[bytes, Any, Any]
    shapes: list[tuple[Any, Any, bool]]
    structure: Any


class _Context(eqx.Module):
    token: object = eqx.field(static=True)


@jax.jit
def _tracing_context() -> _Context:
    """A token that changes whenever JAX would trace functions anew, as after `clear_caches`."""
    return _Context(object())


def _key_in_memory(call: Any) -> tuple[Any, ...]:
    return call, current_device(), _tracing_context.eval_shape().token


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects and few cycles, so Python's collector would only slow it down."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _call(function: Any, *arrays: Any, **static: Any) -> tuple[Any, ...]:
    return function, *_signature(arrays, static)


@cached(LRUCache(64), key=_call, lock=threading.Lock())
def remembered(function: Callable[..., T], *arrays: Any, **static: Any) -> T:
    """A small result that depends only on the arguments' shapes, and takes a trace to find."""
    key = key_by_name(_call(function, *arrays, **static), current_device())
    if key and (stored := disk.read(key)):
        return pickle.loads(stored)
    found = function(*arrays, **static)
    if key:
        disk.write(key, pickle.dumps(found))
    return found


def _signature(arrays: Any, static: dict[str, Any]) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(arrays)
    shapes = tuple((a.shape, a.dtype, a.weak_type) for a in map(_type, leaves))
    return structure, shapes, tuple(static.items())


def _type(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    found = _type(leaf)
    return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)


def _shaped(shapes: list[tuple[Any, Any, bool]], structure: Any) -> Any:
    return structure.unflatten(
        jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in shapes
    )


def _loading(entry: _Entry, structure: Any, anew: Callable[[], Any]) -> Compiled:
    device, is_wide = current_device(), jax.enable_x64.value

    def load() -> Any:
        with engine_settings(), jax.enable_x64(is_wide), jax.default_device(device):
            try:
                return deserialize_and_load(*entry.code, device.client, [device])
            except Exception:
                return anew()

    if b"lapack" in entry.code[0]:
        _link_lapack()
    return Compiled(_shaped(entry.shapes, structure), structure, in_background(load))


def _compile(lowered: Any, options: Any, key: str | None, extras: tuple[Any, Any]) -> Any:
    thread, hits = threading.get_ident(), []

    def note(event: str, **details: Any) -> None:
        if event.endswith("/cache_hits") and threading.get_ident() == thread:
            hits.append(event)

    # What comes from JAX's own disk cache is saved without its machine code, and fails when run.
    jax.monitoring.register_event_listener(note)
    try:
        executable = lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        # The options only save time, and a later XLA may have dropped one.
        if "option" not in str(error):
            raise
        executable = lowered.compile()
    finally:
        jax.monitoring.unregister_event_listener(note)
    if key and not hits:
        with suppress(Exception):
            disk.write(key, _pickled((serialize(executable), *extras)))
    return executable


class _Pickler(pickle.Pickler):
    def reducer_override(self, part: Any) -> Any:
        """A structure goes as a tree: Equinox marks its nodes with objects that don't pickle."""
        if not isinstance(part, jax.tree_util.PyTreeDef):
            return NotImplemented
        return jax.tree.structure, (jax.tree.unflatten(part, [0] * part.num_leaves),)


def _pickled(entry: Any) -> bytes:
    _Pickler(content := io.BytesIO()).dump(entry)
    return content.getvalue()


def _read(key: str) -> _Entry | None:
    try:
        return None if (stored := disk.read(key)) is None else _Entry(*pickle.loads(stored))
    except Exception:
        return None


@cache
def _link_lapack() -> None:
    """Have JAX link LAPACK, or code loaded from disk would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
