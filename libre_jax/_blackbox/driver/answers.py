"""Which evaluations answer the engine's questions, and the arrays that it takes them in."""

from itertools import filterfalse
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from libre_jax._blackbox.evaluations.evaluated import Values, is_finite
from libre_jax._blackbox.evaluations.log import EvaluationLog
from libre_jax._blackbox.feasible.projection import Linearized, Projector, Site
from libre_jax._blackbox.feasible.region import Region
from libre_jax._core.outcome import Derivatives, OutcomeShape
from libre_jax._core.values import violation_code
from libre_jax._engine.merits.feasibility import LE_TOLERANCE
from libre_jax._engine.searches.phases import Details, Query

_ROUNDING, _HAIR = 1e-14, 1e-12
_PADDED_LENGTHS = 256, 1024, 4096


class _Visit(NamedTuple):
    """A point of a local search's round."""

    row: int
    key: bytes
    site: Site | None = None
    near: Linearized | None = None
    neighbours: tuple[Site, ...] = ()


class Asked(NamedTuple):
    """The evaluations that one turn waits for."""

    keys: list[bytes]
    """The key of each point of the request."""
    visits: list[_Visit]


class Forms(NamedTuple):
    paid: OutcomeShape
    """The part of a trial's outcome that is used."""
    seen: OutcomeShape
    """The form in which the engine gets it. A local search sees the cheap constraints too."""
    moves_points: bool
    """Whether the engine's points may be moved."""


class Answers:
    def __init__(
        self, region: Region, log: EvaluationLog, budget: int, tolerance: float | None
    ) -> None:
        self._region, self.log, self._budget = region, log, budget
        self._projector = Projector(region, tolerance) if region.is_constrained else None
        self.slack = tolerance or LE_TOLERANCE
        """By how much a trial that the search didn't choose may break a cheap inequality."""
        self._refused: dict[bytes, Values] = {}
        self.closest: tuple[float, bytes] | None = None
        """The refused point that came closest to feasible, with its violation."""
        self.outside: dict[bytes, float] = {}
        """The trials that were paid for although they break a cheap constraint, and by how much."""
        self.paid = self.form = OutcomeShape()
        self.moves_points = False
        self.guesses = np.empty((0, log.variables))
        """The guesses' exact coordinates, kept because the trip through the unit cube rounds."""
        self._latest = self.guesses

    def keep_exact(self, x: Float[np.ndarray, " n"]) -> None:
        """Treat `x` like a guess: a point that differs from it only by rounding becomes `x`."""
        self._latest = x[None]

    def screen(self, key: bytes) -> None:
        """Mark a trial that the search didn't choose as refused if it breaks a cheap constraint."""
        if not self.admits(x := np.frombuffer(key)):
            self.outside[key] = self._region.violation(x, equalities=True, slack=self.slack)
            self._refuse(x, self.outside[key])

    def admits(self, x: Float[np.ndarray, " n"]) -> bool:
        return self._projector is None or self._projector.admits(x, self.slack)

    def forms(self, paid: OutcomeShape, descends: bool, pads: bool) -> Forms:
        form = self.with_cheap_constraints(paid) if descends else (paid := paid.without_details())
        moves_points = form != paid
        if pads and 0 < form.residuals <= _PADDED_LENGTHS[-1]:
            # Further residuals of 0 change no step, and let many fits share their compiled code.
            form = form._replace(residuals=next(n for n in _PADDED_LENGTHS if n >= form.residuals))
        return Forms(paid, form, moves_points)

    def with_cheap_constraints(self, paid: OutcomeShape) -> OutcomeShape:
        if self._projector is None or not self._region.domain.free:
            return paid
        le, eq = self._projector.lengths
        more = paid._replace(le=paid.le + le, eq=paid.eq + eq, derivatives=Derivatives.ALL)
        return more if le or eq else paid

    def ask(self, points: Float[np.ndarray, "k d"], query: Query | None) -> Asked:
        """Put what isn't known yet on the log's waiting list, as far as the budget goes."""
        region, visits, moved = self._region, [], {}
        for row in np.flatnonzero(query.needed).tolist() if query else ():
            assert query is not None
            point = np.asarray(query.points[row])
            visits.append(self._visit(row, point, bool(query.derived[row])))
            moved[point.tobytes()] = visits[-1].key
        if not moved and not region.has_equalities:
            return Asked(self._all_wanted(region.to_user(points)), visits)
        keys = [moved.get(point.tobytes()) or self._sample(point) for point in points]
        return Asked(keys, visits)

    def is_paid(self, asked: Asked) -> bool:
        """Whether each point of a turn is in the log or refused; False if the budget ran out."""
        unknown = filterfalse(self.log.values.__contains__, self.keys_of(asked))
        return all(key in self.log or key in self._refused for key in unknown)

    def keys_of(self, asked: Asked) -> list[bytes]:
        """The keys of all points whose outcomes a turn needs."""
        keys = asked.keys + [visit.key for visit in asked.visits]
        keys += [site.x.tobytes() for visit in asked.visits for site in visit.neighbours]
        return self.real(keys)

    def real(self, keys: list[bytes]) -> list[bytes]:
        """The keys, with each point that the user moved replaced by the point that was run."""
        rounding = self.log.rounding
        return list(map(rounding.real, keys)) if rounding.moved else keys

    def moves_of(self, units: Float[np.ndarray, "k d"]) -> Float[np.ndarray, "k d"]:
        """The offsets, in the unit cube, from these points to where their trials were run."""
        region, (asked, run) = self._region, self.log.rounding.pairs()
        if self._projector is not None or region.symmetric:
            return np.zeros_like(units)
        # The engine's own map from the cube may differ from NumPy's in the last bit.
        apart = np.abs(units[:, None] - region.units_of(asked)).max(axis=2)
        expected = np.array([self._on_grid(region.at(unit)) for unit in units])
        real = np.where(
            apart.min(axis=1, keepdims=True) < _HAIR, run[apart.argmin(axis=1)], expected
        )
        return region.units_of(real) - units

    def rows(self, keys: list[bytes]) -> Float[np.ndarray, "k kept"]:
        """The outcomes as the engine's rows. A point past the budget counts as failed."""
        log, form, keys = self.log, self.form, self.real(keys)
        values = log.table(self._refused.get(key) or log.told(key) or (np.nan,) for key in keys)
        if not form.ranks_constraints:
            return values
        rows = np.zeros((len(keys), form.kept))
        fields, (le, eq) = form.split(rows), log.levels(keys)
        fields["value"][:], fields["le"][:, : self.paid.le], fields["eq"][:, : self.paid.eq] = (
            values,
            le,
            eq,
        )
        return rows

    def details(self, asked: Asked, query: Query) -> Details:
        region, form, paid = self._region, self.form, self.paid
        count, dimension = query.points.shape
        rows, slopes = np.full((count, form.size), np.nan), np.zeros((count, form.size, dimension))
        form.split(rows)["residuals"][:, paid.residuals :] = 0
        units = np.zeros((count, dimension)) if self.moves_points else None
        own = np.concatenate(
            [
                part[:length]
                for part, length in zip(
                    form.split(np.arange(form.size)).values(), paid.lengths.values(), strict=True
                )
            ]
        )
        for row, key, site, near, neighbours in asked.visits:
            rows[row, own], given = self._numbers(key)
            point = np.asarray(query.points[row])
            if units is not None:
                units[row] = region.to_unit(point) if site is None else site.unit
            if len(given):
                slopes[row, own[: len(given)]] = given @ region.tangents(
                    point if site is None else region.from_unit(site.unit)
                )
            if site is None or near is None or self._projector is None:
                continue
            if neighbours:
                moves = np.array([each.unit for each in neighbours]) - site.unit
                rises = (
                    np.array([self._numbers(each.x.tobytes())[0] for each in neighbours])
                    - rows[row, own]
                )
                slopes[row, own[len(given) :]] = self._projector.slopes(moves, rises, near)[
                    len(given) :
                ]
            numbers, derivatives = form.split(rows[row]), form.split(slopes[row], axis=0)
            numbers["le"][paid.le :], derivatives["le"][paid.le :] = (
                np.minimum(near.le, 0),
                near.le_rows,
            )
            numbers["eq"][paid.eq :], derivatives["eq"][paid.eq :] = 0, near.eq_rows
        return Details(units, rows, slopes[:, : form.derived] if form.derived else None)  # type: ignore[arg-type]

    def _numbers(
        self, key: bytes
    ) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "derived n"]]:
        """A trial's row, and the derivatives that came with it."""
        row, variables = np.full(self.paid.size, np.nan), self.log.variables
        if self.log.told(key := self.log.rounding.real(key)) is None or key in self.outside:
            return row, np.empty((0, variables))
        evaluation = self.log.evaluation(key)
        numbers = evaluation.numbers
        row[: len(numbers)] = numbers
        return row, evaluation.derivatives.reshape(-1, variables)

    def _visit(self, row: int, point: Float[np.ndarray, " d"], derived: bool) -> _Visit:
        region, projector = self._region, self._projector
        x = region.to_user(point[None])[0]
        if projector is None or not self.moves_points:
            return _Visit(row, self._with_details(point, x))
        if (site := projector.site(region.to_unit(point), x)) is None:
            return _Visit(row, self._refuse(x))
        key, near, neighbours = self._wanted(site.x, True), projector.linearized(site.unit), []
        if derived and self.paid.derivatives != Derivatives.ALL:
            neighbours = projector.neighbours(site.unit, near)
            for neighbour in neighbours:
                self._wanted(neighbour.x, True)
        return _Visit(row, key, site, near, tuple(neighbours))

    def _with_details(self, point: Float[np.ndarray, " d"], x: Float[np.ndarray, " n"]) -> bytes:
        """The key of `x`, or of a point just beside it if `x` is known but lacks details."""
        key, region = self._wanted(x), self._region
        if key not in self.log.prior or not is_finite(self.log.prior[key]):
            return key
        known = self.log.evaluation(key).form(len(x))
        if (known.residuals, known.derivatives) == (self.paid.residuals, self.paid.derivatives):
            return key
        unit = region.to_unit(point)
        return self._wanted(region.at(unit + _HAIR * np.where(unit > 0.5, -1, 1)))

    def _sample(self, point: Float[np.ndarray, " d"]) -> bytes:
        """The key of a sample, which is first moved onto any nonlinear equalities."""
        x = self._region.to_user(point[None])[0]
        if self._projector is None or not self._region.has_equalities:
            return self._wanted(x)
        site = self._projector.site(self._region.to_unit(point))
        return self._refuse(x) if site is None else self._wanted(site.x, True)

    def _all_wanted(self, xs: Float[np.ndarray, "k n"]) -> list[bytes]:
        if (
            self._projector is None
            and not len(self.guesses) + len(self._latest)
            and not self.log.rounding.moved
        ):
            text, size = xs.tobytes(), xs.itemsize * xs.shape[1]
            keys = [text[start : start + size] for start in range(0, len(text), size)]
            if self.log.ask_new(keys, self._budget):
                return keys
        return [self._wanted(x) for x in xs]

    def _wanted(self, x: Float[np.ndarray, " n"], feasible: bool = False) -> bytes:
        if len(self.guesses) + len(self._latest):
            guesses = np.vstack([self.guesses, self._latest])
            rounding = _ROUNDING * (np.abs(x) + self._region.box.stretch(x, np))
            x = next(iter(guesses[(np.abs(guesses - x) <= rounding).all(axis=1)]), x)
        log, key = self.log, (x := self._on_grid(x)).tobytes()
        if key in log or key in self._refused:
            return key
        if key in log.restored:
            log.ask(key)
        elif len(log.values) + len(log.restored) < self._budget:
            if (
                self._projector is not None
                and not feasible
                and (violation := self._region.violation(x)) > 0
            ):
                return self._refuse(x, violation)
            log.ask(key)
        return key

    def _on_grid(self, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """`x` rounded as the user would round it, unless that takes it out of the region."""
        if not self.log.rounding.moved:
            return x
        snapped = self.log.rounding.snapped(x)
        was_run = snapped.tobytes() in self.log or snapped.tobytes() in self.log.restored
        return snapped if was_run or self._region.allows(snapped) else x

    def spare(self, unit: Float[np.ndarray, " d"]) -> bytes:
        """Ask for a point that no turn needs."""
        return self._sample(self._region.from_unit(unit))

    def _refuse(self, x: Float[np.ndarray, " n"], violation: float | None = None) -> bytes:
        key = x.tobytes()
        violation = violation or self._region.violation(x, equalities=True) or np.finfo(float).tiny
        self._refused[key] = (float(violation_code(violation)),)
        self.closest = min(self.closest or (violation, key), (violation, key))
        return key
