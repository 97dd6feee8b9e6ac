"""Certifying a lower end by inertia counts.

A count at τ shows how many singular values exceed τ. If the others are shown to be null, τ is a lower end.
Otherwise τ is lowered, and the search goes on. Each move of the search has its own cost.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gmfdist.errors import SolverError
from gmfdist.planning.costs import Work
from gmfdist.planning.grouping import group
from gmfdist.planning.plan import Event, event
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import OperatorState
from gmfdist.solvers.concurrent import ConcurrentSystems, shifted_systems
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT, ShiftedSystems
from gmfdist.spectrum import counts
from gmfdist.spectrum.counts import Descent, Way
from gmfdist.spectrum.guarantees import GRAM_SEES
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.null_space import all_null, pole_for

_BLIND_REACH = 1e-4
"""While the rank is unknown, a count at this share of σmax that still finds too few is the last."""
_FAR_CHEAPER = 10
"""A move that may be in vain is made if it costs so many times less. This only tunes speed."""


class SearchMove(NamedTuple):
    """The next move of the search. Making it gives the new state of the search."""

    make: Callable[[], Descent]
    work: Work = Work(0.0, 0.0)
    reason: Event | None = None


class RankSearch:
    """Finds the moves, which changes nothing, and makes them, which is collective."""

    def __init__(self, state: OperatorState, why: str, allowance: Callable[[], float]) -> None:
        """``why`` names the need for the plan. ``allowance`` gives the seconds that may still be spent."""
        self.state, self._why, self._allowance = state, why, allowance
        self._shifts: ShiftedSystems | None = None

    def close(self) -> None:
        if self._shifts:
            self._shifts.close()

    def _affordable(self, work: Work, times: int = 1) -> bool:
        return times * work.seconds < self._allowance() and work.memory <= self.state.costs.free_memory

    def first(self, spectrum: Spectrum, wanted: float) -> Descent:
        """Return where to begin.

        If no count reaches as low as is wanted, or only a far more expensive one, a higher lower end may well
        hold. What is wanted may come from a Ritz value that is on its way to the null space.
        """
        descent, least = Descent(spectrum, wanted), LEAST_GRAM_ROOT * spectrum.high
        if descent.certified or least > spectrum.ceiling or least <= wanted:
            return descent
        higher = replace(descent, tau=least)
        if not (move := self._count(descent)):
            return higher
        cheap = self._count(higher)
        worth_a_try = cheap and _FAR_CHEAPER * cheap.work.seconds < move.work.seconds
        return replace(higher, then=wanted) if worth_a_try else descent

    def next_move(self, descent: Descent) -> SearchMove | None:
        """Return the next move, or None if no affordable one can settle the search."""
        if descent.certified:
            return SearchMove(lambda: descent)
        if descent.then:
            return self._on_trial(descent) or self.next_move(Descent(descent.spectrum, descent.then))
        if descent.above is None:
            return self._count(descent)
        if descent.spectrum.rank is None:
            if move := self._find_rank(descent):
                return move
            # Only a search for the null space that failed suggests that a lower τ would find more. One lower
            # τ is always tried, since the first came from a Ritz value, which may lie just above a singular
            # value.
            blind = descent.lowerings and descent.tau <= _BLIND_REACH * self.state.spectrum.high
            if "null space" not in descent.tried or blind:
                return None
        return self.next_move(descent.lowered())

    def _on_trial(self, descent: Descent) -> SearchMove | None:
        """Return the next move at a τ above the wanted one, if it is far cheaper than a count there."""
        if descent.above is None:
            move = self._count(descent)
        else:
            move = self._find_rank(descent) if descent.spectrum.rank is None else None
        wanted = self._count(Descent(descent.spectrum, descent.then))
        return (
            move if move and (not wanted or _FAR_CHEAPER * move.work.seconds < wanted.work.seconds) else None
        )

    def make(self, move: SearchMove) -> Descent:
        """Make a move. Solvers that stand in its way are freed, and will be set up again."""
        state = self.state
        with state.action("counts", move.reason, move.work.seconds, factorizes=move.reason is not None):
            if state.shifts is not None and state.shifts.memory + move.work.memory > state.costs.free_memory:
                state.release()
            return move.make()

    def _count(self, descent: Descent) -> SearchMove | None:
        state, costs, rank_unknown = self.state, self.state.costs, descent.spectrum.rank is None
        works = costs.counts(descent.small)
        ways = [way for way in works if way not in descent.tried]
        ways = [way for way in ways if way == "augmented" or descent.tau >= GRAM_SEES * state.spectrum.high]
        # While the rank is unknown, the factorization that finds it must be affordable too.
        ways = [way for way in ways if self._affordable(works[way], 1 + rank_unknown)]
        if (way := min(ways, key=works.__getitem__, default=None)) is None:
            return None
        axis = state.spectrum.axis
        descent, work = replace(descent, tried=descent.tried | {way}), works[way]
        reason = partial(
            event,
            "counted",
            why=self._why,
            noun=axis.noun,
            tau=axis.value(descent.tau),
            way=way,
            M=costs.name,
        )
        if way == "dense" and rank_unknown and costs.ranks > 1:
            return SearchMove(partial(self._count_densely_beside, descent), work, reason(beside=True))
        if way == "gram" and rank_unknown and (apart := self._solver_to_count_beside()):
            solver, memory = apart
            make = partial(self._count_beside, descent, solver)
            return SearchMove(
                make, work._replace(memory=memory), reason(beside=True, solves=state.describe(solver))
            )
        return SearchMove(partial(self._counted, descent, way), work, reason())

    def _solver_to_count_beside(self) -> tuple[SolverCost, float] | None:
        """Return a solver on one of whose workers a count fits and loses less than a set-up, and their
        memory.
        """
        costs, solver = self.state.costs, self.state.costs.sparse
        if solver is None or solver.workers == 1:
            return None
        own, spread = (each.counts(0)["gram"] for each in (group(costs, solver.workers), costs))
        memory = own.memory + solver.memory + solver.shared
        pays = memory <= costs.free_memory and own.seconds < spread.seconds + solver.set_up
        return (solver, memory) if pays else None

    def _find_rank(self, descent: Descent) -> SearchMove | None:
        costs, moves = self.state.costs, []
        fitting = (s for s in costs.sparse_solvers if self._affordable(costs.null_space(s, descent.nullity)))
        for solver in filter(
            None, () if "null space" in descent.tried else (next(fitting, None), costs.lapack)
        ):
            make = partial(
                self._find_null_space, replace(descent, tried=descent.tried | {"null space"}), solver
            )
            reason = event("null space sought", small=descent.small, solves=self.state.describe(solver))
            moves.append(SearchMove(make, costs.null_space(solver, descent.nullity), reason))
        if (work := costs.counts(descent.small).get("augmented")) and "rank" not in descent.tried:
            make = partial(self._count_rank, replace(descent, tried=descent.tried | {"rank"}))
            moves.append(SearchMove(make, work, event("rank counted")))
        return min(
            (move for move in moves if self._affordable(move.work)),
            key=lambda m: m.work.seconds,
            default=None,
        )

    def _systems(self, solver: SolverCost) -> ShiftedSystems:
        """Return shifted systems of this kind. They are the run's own if those will do."""
        state, wanted = self.state, ("direct", solver.dense, solver.workers)
        for shifts in filter(None, (state.shifts, self._shifts)):
            if (shifts.kind, shifts.footprint.dense, shifts.footprint.workers) == wanted:
                return shifts
        self.close()
        self._shifts = shifted_systems(state.M, state.spectrum.high, "direct", state.costs.footprint(solver))
        return self._shifts

    def _counted(self, descent: Descent, way: Way) -> Descent:
        above = counts.above(self.state.M, descent.spectrum, descent.tau, way)
        return descent if above is None else descent.counted(above)

    def _count_beside(self, descent: Descent, solver: SolverCost) -> Descent:
        """Count on one worker, while the others factorize for the null space that the count may well find."""
        shifts, pole = self._systems(solver), pole_for(descent.tau, descent.spectrum)
        assert isinstance(shifts, ConcurrentSystems)
        above = shifts.beside(lambda M: counts.above(M, descent.spectrum, descent.tau, "gram"), pole)
        counted = descent if above is None else descent.counted(above)
        if above is None or counted.certified:
            shifts.release(pole)
        return counted

    def _count_densely_beside(self, descent: Descent) -> Descent:
        """Count by LAPACK on the first rank, while the last one factorizes for the null space."""
        dense = self.state.M.dense
        self.state.T.counts["factorizations"] += not dense.pivoted
        dense.pivot()
        counted = self._counted(descent, "dense")
        if not counted.above or counted.certified:
            dense.unpivot()
        return counted

    def _count_rank(self, descent: Descent) -> Descent:
        rank = counts.above(self.state.M, descent.spectrum, descent.spectrum.threshold, "augmented")
        return descent if rank is None else descent.with_rank(rank)

    def _find_null_space(self, descent: Descent, solver: SolverCost) -> Descent:
        assert descent.above is not None
        M, spectrum = self.state.M, descent.spectrum
        with ExitStack() as stack, suppress(SolverError):  # A failure leaves the other ways.
            if solver.dense and descent.above:
                M.T.counts["factorizations"] += not M.dense.pivoted
                solve = M.dense.on_range(descent.above)
            else:
                shifts, pole = self._systems(solver), pole_for(descent.tau, spectrum)
                solve = partial(shifts.solve, pole, accuracy=1.0)
                stack.callback(shifts.release, pole)
            if all_null(M, spectrum.threshold, descent.nullity, solve):
                return descent.with_rank(descent.above)
        return descent
