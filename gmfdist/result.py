"""What a computation returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

from gmfdist.display import figures, words


class Reason(StrEnum):
    """Why a run stopped."""

    TOLERANCE = "tolerance"
    INVARIANT = "invariant"
    MAX_STEPS = "max-steps"
    MAX_PROBES = "max-probes"
    TIME_LIMIT = "time-limit"
    STAGNATED = "stagnated"
    NEGLIGIBLE = "negligible"
    INTERVAL_VIOLATED = "interval-violated"


class LowerEnd(StrEnum):
    """What the error bound knows of the smallest positive singular value, from the firmest to the weakest."""

    NOT_NEEDED = "not-needed"
    CERTIFIED = "certified"
    GIVEN = "given"
    ASSUMED = "assumed"


class Check(NamedTuple):
    """The relative error bound at one step."""

    step: int
    bound: float


@dataclass(frozen=True)
class Entry:
    """One function applied to one vector: a column of y."""

    function: str
    vector: int
    converged: bool
    reason: Reason
    steps: int
    error_bound: float
    """Bounds ‖y − exact‖ / ‖exact‖; infinite if ‖exact‖ may be 0."""
    absolute_bound: float
    """Bounds ‖y − exact‖."""
    poles: tuple[complex, ...]
    lower_end: LowerEnd
    history: tuple[Check, ...] = field(repr=False)
    message: str = ""
    """If not converged: why, and what to try."""

    def __repr__(self) -> str:
        facts = (
            f"{words.clipped(self.function)} on vector {self.vector}",
            f"error bound {self.error_bound:.1e}",
            f"{self.steps} steps ({self.reason})",
            f"lower end {self.lower_end}",
        )
        return words.described("Entry", self.converged, facts, self.message)


@dataclass(frozen=True)
class Result:
    """y = f◇(A) b with its error bounds, and how it was computed."""

    y: Any = field(repr=False)
    results: tuple[Entry, ...]
    """One entry a column of y: for each function, each vector."""
    engine: str
    ranks: int
    shape: tuple[int, int]
    nonzeros: int | None
    transpose: bool
    tol: float
    atol: float
    rank_tol: float
    """Relative to σmax, what counted as zero; 0 if no f needed a rank tolerance."""
    interval: tuple[float, float]
    """The range of σ over which the error was bounded."""
    ritz_range: tuple[float, float] = field(repr=False)
    """The least and the greatest singular value, as far as the run saw them."""
    recurrence: str
    solver: str | None
    factorizations: int
    """So far for this matrix, earlier calls of a ``MatrixFunction`` included. So are multigrid set-ups."""
    plan: tuple[str, ...] = field(repr=False)
    """What was chosen and why, a sentence a decision."""
    counts: dict[str, int] = field(repr=False)
    """Products with A or Aᴴ, and shifted solves."""
    seconds: float
    of_gram: bool = False
    """Whether y is h(AᴴA) b."""
    gram: Result | None = field(default=None, repr=False)
    """h(AᴴA) b, if it was asked for beside y."""
    seconds_by_action: dict[str, float] = field(default_factory=dict, repr=False)
    """``seconds``, split into ``steps``, ``setup``, ``solves``, ``counts`` and ``bound``."""
    labels: Any = None
    """The pandas ``Index`` of y's entries, if A was a frame."""
    _vector_names: Any = None
    eigen: bool = False
    """Whether y is the ordinary f(A) b. Then ``interval`` and ``ritz_range`` are of eigenvalues."""
    pole_axis: str = "sigma^2"
    """Where the poles lie: ``sigma^2``; ``sigma`` if a semidefinite A stood for AᴴA; or ``eigenvalue``."""
    notes: tuple[str, ...] = ()
    """Where the question answered may not be the one meant, as when singular values counted as zero."""

    def __repr__(self) -> str:
        facts = (
            f"error bound {self.error_bound:.1e} (tol {self.tol:g})",
            words.some(dict.fromkeys(entry.function for entry in self._entries)),
            "" if self.y is None else f"y {words.shape_of(self.y)}",
            f"{self.steps} steps, {self.seconds:.2g} s",
        )
        return words.described("Result", self.converged, facts, *words.conditions(self), self.message)

    def to_pandas(self) -> Any:
        """y as a Series or a DataFrame, under the labels of A, the names of f and the columns of b."""
        from gmfdist.display.frames import labelled

        functions = [entry.function for entry in self.results if entry.vector == 0]
        vectors = self._vector_names
        return labelled(
            self.y, self.labels, functions if len(functions) > 1 or vectors is None else None, vectors
        )

    def plot(self) -> Any:
        """A matplotlib ``Figure``: the bound against the step, and the poles against the spectrum."""
        return draw_convergence(self, figures.for_the_user)

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return self.results + (self.gram.results if self.gram else ())

    @property
    def _worst(self) -> Entry:
        return max(self._entries, key=lambda entry: (not entry.converged, entry.error_bound))

    @property
    def converged(self) -> bool:
        """Whether every column is within the tolerance, on the condition that ``lower_end`` states."""
        return all(entry.converged for entry in self._entries)

    @property
    def reason(self) -> Reason:
        return self._worst.reason

    @property
    def error_bound(self) -> float:
        return max(entry.error_bound for entry in self._entries)

    @property
    def steps(self) -> int:
        return max(entry.steps for entry in self._entries)

    @property
    def poles(self) -> tuple[complex, ...]:
        """The distinct poles used, on the axis that ``pole_axis`` names."""
        return tuple(dict.fromkeys(pole for entry in self._entries for pole in entry.poles))

    @property
    def history(self) -> tuple[Check, ...]:
        """(step, bound) at each check, for the column with the largest bound."""
        return self._worst.history

    @property
    def lower_end(self) -> LowerEnd:
        return max((entry.lower_end for entry in self._entries), key=list(LowerEnd).index)

    @property
    def message(self) -> str:
        """Why the result is not converged and what to try; empty if it is."""
        missed = sum(not entry.converged for entry in self._entries)
        if not missed or len(self._entries) == 1:
            return self._worst.message
        worst = self._worst
        return (
            f"{missed} of {len(self._entries)} results missed the tolerance; "
            f"the worst, {worst.function} on vector {worst.vector}: {worst.message}"
        )


def draw_convergence(result: Result, make: figures.Maker) -> Any:
    """Return a figure of the result's error bounds against the step, and its poles against the spectrum."""
    curves = [figures.Curve(entry.function, entry.vector, entry.history) for entry in result.results]
    chart = figures.PoleChart(result.poles, result.ritz_range, result.pole_axis, result.eigen)
    return figures.convergence(curves, result.tol, chart, make)


def noted(result: Result, notes: Iterable[str]) -> Result:
    """Return the result with more notes."""
    return replace(result, notes=(*result.notes, *notes))
