"""The types in which a computation returns its answer, its error bounds and its costs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

from gmfdist.display import figures, words


class Reason(StrEnum):
    """Why a run stopped. Each member equals its text, so ``Reason.MAX_STEPS == "max-steps"``.

    Only the first two mean that the run converged.

    Attributes
    ----------
    TOLERANCE
        The error bound met the tolerance.
    INVARIANT
        The Krylov space became invariant, with the answer in it.
    MAX_STEPS
        The steps ran out, and more would help. Try a larger ``max_steps`` or ``memory``.
    MAX_PROBES
        A trace or a diagonal needs more vectors than it may take, or too many nodes contend for the top of a
        ranking.
    TIME_LIMIT
        ``time_limit`` stopped the work, or kept some from being started. The result is the best so far, and
        comes with its bound.
    INTERRUPTED
        SIGTERM or SIGUSR1 stopped the work, as the time limit would have.
    STAGNATED
        Rounding keeps the bound above the tolerance.
    NEGLIGIBLE
        y is zero to within rounding, so it has no relative accuracy. Give an ``atol``.
    INTERVAL_VIOLATED
        The spectrum does not lie in the ``interval`` that was given, and y was computed without it.
    """

    TOLERANCE = "tolerance"
    INVARIANT = "invariant"
    MAX_STEPS = "max-steps"
    MAX_PROBES = "max-probes"
    TIME_LIMIT = "time-limit"
    INTERRUPTED = "interrupted"
    STAGNATED = "stagnated"
    NEGLIGIBLE = "negligible"
    INTERVAL_VIOLATED = "interval-violated"


class LowerEnd(StrEnum):
    """What the error bound knows of the smallest positive singular value.

    For some f, the bound must know that no singular value lies between rank_tol · σmax and
    ``Result.interval[0]``. The members say what that rests on, from the firmest to the weakest. Each equals
    its text, so ``LowerEnd.NOT_NEEDED == "not-needed"``.

    Attributes
    ----------
    NOT_NEEDED
        The bound holds however small the singular values are.
    CERTIFIED
        A computation showed it, such as an inertia count or a dense SVD.
    GIVEN
        The option ``interval`` says so.
    ASSUMED
        It was estimated, as by a run from a random vector, and not shown. To remove the doubt, give an
        ``interval`` or ``certify="always"``.
    """

    NOT_NEEDED = "not-needed"
    CERTIFIED = "certified"
    GIVEN = "given"
    ASSUMED = "assumed"


class Check(NamedTuple):
    """The error bound at one step of a run.

    Attributes
    ----------
    step : int
        The number of steps taken.
    bound : float
        The bound on the relative error at that step.
    """

    step: int
    bound: float


@dataclass(frozen=True)
class Entry:
    """The outcome for one function on one vector, which is one column of y.

    Attributes
    ----------
    function : str
        The name of the function.
    vector : int
        The column of b, counted from 0.
    converged : bool
        Whether the error is within the tolerance, on the condition that ``lower_end`` states.
    reason : Reason
        Why the run stopped.
    steps : int
        The steps of the recurrence that gave y.
    error_bound : float
        A bound on ‖y − exact‖ / ‖exact‖. It is infinite if ‖exact‖ may be 0.
    absolute_bound : float
        A bound on ‖y − exact‖.
    poles : tuple of complex
        The distinct poles used, on the axis that ``Result.pole_axis`` names. A polynomial step has the pole
        ``inf``.
    lower_end : LowerEnd
        What the bound knows of the smallest positive singular value.
    history : tuple of Check
        The step and the bound at each check.
    message : str
        Why the run did not converge, and what to try. It is empty if the run converged.
    """

    function: str
    vector: int
    converged: bool
    reason: Reason
    steps: int
    error_bound: float
    absolute_bound: float
    poles: tuple[complex, ...]
    lower_end: LowerEnd
    history: tuple[Check, ...] = field(repr=False)
    message: str = ""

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
    """The answer y = f◇(A) b, its error bounds, and how it was computed.

    The properties ``converged``, ``reason``, ``message``, ``error_bound``, ``steps``, ``poles``, ``history``
    and ``lower_end`` sum up all the columns, those of ``gram`` included.

    Attributes
    ----------
    y : ndarray, Vec, list of Vec, Mat, or None
        The answer, of shape (m,). For a list of f or a 2-D b it has the shape (m, count), with a column for
        each function and, within that, each vector. For a PETSc ``Mat`` it is a ``Vec``, a list of them or a
        dense ``Mat``, as b is. It is None in the ``result`` of a trace, a diagonal, a ranking or a
        quadratic form.
    results : tuple of Entry
        An entry for each column of y.
    engine : str
        The backend that ran: ``"petsc"`` or ``"scipy"``.
    ranks : int
        The number of MPI ranks.
    shape : tuple of int
        The shape of A as it was given.
    nonzeros : int or None
        The number of stored entries of A, or None if A is matrix-free.
    transpose : bool
        Whether Aᴴ took the place of A.
    tol, atol : float
        The relative and the absolute tolerance that were asked for.
    rank_tol : float
        Singular values up to rank_tol · σmax counted as zero. It is 0 if no f needed a rank tolerance.
    interval : tuple of float
        The range of σ over which the error was bounded.
    ritz_range : tuple of float
        The least and the greatest singular value, as far as the run saw them.
    recurrence : str
        The recurrence of the longest run, named as in the option ``recurrence``.
    solver : str or None
        How the shifted systems were solved, or None if no finite pole was used.
    factorizations : int
        The factorizations and multigrid set-ups for this matrix so far, those of earlier calls of a
        ``MatrixFunction`` included.
    plan : tuple of str
        What was chosen and why, in a sentence for each decision.
    counts : dict
        The numbers of ``"products"`` with A or Aᴴ, and of shifted ``"solves"``.
    seconds : float
        The time that the computation took.
    of_gram : bool
        Whether y is h(AᴴA) b.
    gram : Result or None
        The result for h(AᴴA) b, if it was asked for beside y.
    seconds_by_action : dict
        ``seconds``, split into ``"steps"``, ``"setup"``, ``"solves"``, ``"counts"`` and ``"bound"``.
    labels : pandas.Index or None
        The labels of y's entries, if A was a frame.
    eigen : bool
        Whether y is the ordinary f(A) b. Then ``interval`` and ``ritz_range`` are of eigenvalues.
    pole_axis : str
        Where the poles lie: ``"sigma^2"``, ``"eigenvalue"``, or ``"sigma"`` if a semidefinite A stood for
        AᴴA.
    notes : tuple of str
        Where the question answered may not be the one meant, as when singular values counted as zero.
    """

    y: Any = field(repr=False)
    results: tuple[Entry, ...]
    engine: str
    ranks: int
    shape: tuple[int, int]
    nonzeros: int | None
    transpose: bool
    tol: float
    atol: float
    rank_tol: float
    interval: tuple[float, float]
    ritz_range: tuple[float, float] = field(repr=False)
    recurrence: str
    solver: str | None
    factorizations: int
    plan: tuple[str, ...] = field(repr=False)
    counts: dict[str, int] = field(repr=False)
    seconds: float
    of_gram: bool = False
    gram: Result | None = field(default=None, repr=False)
    seconds_by_action: dict[str, float] = field(default_factory=dict, repr=False)
    labels: Any = None
    _vector_names: Any = None
    eigen: bool = False
    pole_axis: str = "sigma^2"
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        facts = (
            f"error bound {self.error_bound:.1e} (tol {self.tol:g})",
            words.some(dict.fromkeys(entry.function for entry in self._entries)),
            "" if self.y is None else f"y {words.shape_of(self.y)}",
            f"{self.steps} steps, {self.seconds:.2g} s",
        )
        return words.described("Result", self.converged, facts, *words.conditions(self), self.message)

    def to_pandas(self) -> Any:
        """Return y under the labels of A, the names of f and the columns of b.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A Series if y is one vector, and otherwise a frame with the columns of y.

        Raises
        ------
        InputError
            If y is not an array.
        """
        from gmfdist.display.frames import labelled

        functions = [entry.function for entry in self.results if entry.vector == 0]
        vectors = self._vector_names
        return labelled(
            self.y, self.labels, functions if len(functions) > 1 or vectors is None else None, vectors
        )

    def plot(self) -> Any:
        """Draw the error bound against the step, and the poles against the spectrum.

        Returns
        -------
        matplotlib.figure.Figure
            A figure with these two panels.
        """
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
        """Why the worst column stopped: the one with the largest bound, among any that did not converge."""
        return self._worst.reason

    @property
    def error_bound(self) -> float:
        """The largest bound on the relative error ‖y − exact‖ / ‖exact‖ of any column."""
        return max(entry.error_bound for entry in self._entries)

    @property
    def steps(self) -> int:
        """The most steps that any column took."""
        return max(entry.steps for entry in self._entries)

    @property
    def poles(self) -> tuple[complex, ...]:
        """The distinct poles used, on the axis that ``pole_axis`` names."""
        return tuple(dict.fromkeys(pole for entry in self._entries for pole in entry.poles))

    @property
    def history(self) -> tuple[Check, ...]:
        """The step and the bound at each check, for the column that ``reason`` describes."""
        return self._worst.history

    @property
    def lower_end(self) -> LowerEnd:
        """What the bounds know of the smallest positive singular value: the weakest of any column."""
        return max((entry.lower_end for entry in self._entries), key=list(LowerEnd).index)

    @property
    def message(self) -> str:
        """Why the result is not converged, and what to try. It is empty if the result is converged."""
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
    more = tuple(notes)
    return replace(result, notes=(*result.notes, *more)) if more else result
