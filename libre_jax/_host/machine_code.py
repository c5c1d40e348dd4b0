"""Reading the code that XLA has compiled for a GPU."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {"bitcast", "constant", "get-tuple-element", "parameter", "tuple", "opt-barrier"}
"""These only name what is there already."""
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (\(.*?\)|\S+) ([\w-]+)\((.*)$", re.MULTILINE)
_COMPUTATION = re.compile(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)


class Instruction(NamedTuple):
    shape: str
    kind: str
    rest: str

    @property
    def bytes(self) -> int:
        """Of what it returns."""
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes)))
            for bits, sizes in arrays
        )

    @property
    def passes(self) -> int | None:
        """Of a loop, if XLA knows their number."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.rest)
        return int(found[1]) if found else None

    @property
    def parts(self) -> list[str]:
        """The computations that a loop, a branch or a call runs."""
        keys = "body" if self.passes else r"body|condition|to_apply|\w+_computations?"
        listed = re.findall(rf"\b(?:{keys})=(\{{.*?\}}|%[\w.-]+)", self.rest)
        is_control = self.kind in ("while", "conditional", "call")
        return re.findall(r"%[\w.-]+", " ".join(listed)) if is_control else []


class Cost(NamedTuple):
    """A loop on data counts as one pass, and a conditional with all its branches."""

    kernels: int
    waits: int
    """Loops on data and conditionals, for which the card waits for the host."""
    copied: int
    """Bytes."""
    largest: int
    """The bytes of the largest single copy."""
    libraries: list[str]


class Code:
    def __init__(self, text: str) -> None:
        self._computations = {
            name: [Instruction(*each) for each in _INSTRUCTION.findall(body)]
            for name, body in _COMPUTATION.findall(text)
        }
        self.entry = re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)[0]

    def body_of(self, scope: str) -> str:
        """Of the loop that was traced directly in this `jax.named_scope`."""
        every = (each for own in self._computations.values() for each in own)
        return next(e for e in every if e.kind == "while" and f'/{scope}/while"' in e.rest).parts[
            -1
        ]

    def launched(self, computation: str) -> Iterator[Instruction]:
        """With every pass of a fixed loop."""
        for each in self._computations[computation]:
            if each.kind not in _FREE and each.kind != "call" and not each.passes:
                yield each
            for part in each.parts * (each.passes or 1):
                yield from self.launched(part)

    def cost_of(self, computation: str) -> Cost:
        every = list(self.launched(computation))
        kinds, copies = Counter(e.kind for e in every), [e.bytes for e in every if _is_copy(e)]
        waits = kinds["while"] + kinds["conditional"]
        calls = re.findall(r'custom_call_target="([^"]+)"', " ".join(e.rest for e in every))
        return Cost(
            len(every) - waits, waits, sum(copies), max(copies, default=0), sorted({*calls})
        )


def _is_copy(instruction: Instruction) -> bool:
    return instruction.kind == "copy" or "calls=%wrapped_copy" in instruction.rest
