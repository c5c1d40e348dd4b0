"""A Python objective, ready to be called on the engine's points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from libre_jax._inputs.space import Space


@dataclass(frozen=True)
class Call:
    """The objective with its arguments. It pickles if they do."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    catch: tuple[type[BaseException], ...] = ()
    space: Space = field(default_factory=Space)
    x64: bool = True

    @cached_property
    def _is_structured(self) -> bool:
        """Whether points are pytrees. It is cached, as the lookup costs more than a cheap trial."""
        return self.space.structure is not None

    def __call__(self, x: np.ndarray) -> Any:
        """On one point, or on a row for each."""
        point = x.copy()
        if self._is_structured:
            point = self.space.point(x) if x.ndim == 1 else self.space.columns(point)
        try:
            if jax.enable_x64.value == self.x64:
                return self.fun(point, *self.args)
            with jax.enable_x64(self.x64):
                return self.fun(point, *self.args)
        except self.catch:
            return np.full(x.shape[:-1], np.nan)
        except TypeError as error:
            if self.x64 and "float32" in str(error) and "float64" in str(error):
                raise TypeError(
                    "The objective mixes float32 with float64, as JAX is in 64-bit mode while it "
                    f"runs. For a float32 model, pass x64=False. The error was: {error}"
                ) from error
            raise
