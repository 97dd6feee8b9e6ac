"""Learning the ends of the spectrum."""

from __future__ import annotations

import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial

from gmfdist.errors import SolverError
from gmfdist.parallel.floating import TINY
from gmfdist.parallel.random_vectors import Stream
from gmfdist.planning.needs import LowerEndNeed, NamedPolesNeed, Need, Task, UpperEndNeed
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import Workspace
from gmfdist.result import LowerEnd
from gmfdist.solvers.concurrent import ConcurrentSystems, shifted_systems
from gmfdist.solvers.shifts import ShiftedSystems
from gmfdist.spectrum import counts, dense, positive
from gmfdist.spectrum.counts import Descent, Way
from gmfdist.spectrum.guarantees import PROBE_MISS
from gmfdist.spectrum.known import Estimate, Spectrum
from gmfdist.spectrum.null_space import all_null, pole_for
from gmfdist.spectrum.probe import Probe

_PROBE_FRACTION = 0.8  # a larger one gives a better lower end, in more steps
_ROUGH_MISS, _ROUGH_FRACTION = 1e-2, 0.7  # for a probe that only places poles
_NEARLY = 0.9  # of the lower end that is wanted: if that does not do after all, a count follows
_VECTOR_ACCURACY = 1e-4  # of the solves for a positive vector, whose ratios are then measured


def enclose(work: Workspace, need: Need, ratio: float) -> None:
    if work.spectrum.high > ratio * work.spectrum.top:
        work.spectrum = work.lanczos.narrow(work.spectrum, ratio)


def bisect(work: Workspace, need: UpperEndNeed) -> None:
    work.spectrum = counts.bisect(work.M, work.spectrum, need.ratio)


def own(spectrum: Spectrum) -> Spectrum:
    """If a given lower end is not enough, the rank is wanted, which an interval leaves open."""
    return spectrum.without_lower() if spectrum.status == LowerEnd.GIVEN else spectrum


def dense_svd(work: Workspace, need: LowerEndNeed) -> None:
    work.spectrum, need.met = dense.certify(own(work.spectrum), work.svd), True


def bound_by_vector(work: Workspace, need: LowerEndNeed, pole: float) -> None:
    assert work.shifts is not None
    spectrum, solve = own(work.spectrum), partial(work.shifts.solve, pole, accuracy=_VECTOR_ACCURACY)
    lower = positive.lower_end(work.M, spectrum, solve, need.wanted, need.least_vector)
    if lower >= max(_NEARLY * need.wanted, spectrum.rank_tol * spectrum.high, TINY):
        known = spectrum.with_final_lower(lower, LowerEnd.CERTIFIED, full_rank=True)
        work.spectrum, need.met = replace(known, ceiling=spectrum.ceiling, rank=work.T.shape[1]), True


def _make_room(work: Workspace, memory: float) -> None:
    """Solvers that stand in the way go, and are set up again."""
    if work.shifts is not None and work.shifts.memory + memory > work.costs.free_memory:
        work.shifts.release_all()


def _systems(work: Workspace, need: LowerEndNeed, solver: SolverCost) -> ShiftedSystems:
    """The run's own, if they are of that sort."""
    footprint = work.costs.footprint(solver)
    for shifts in filter(None, (work.shifts, need.shifts)):
        if (shifts.kind, shifts.footprint.dense, shifts.footprint.workers) == (
            "direct",
            solver.dense,
            solver.workers,
        ):
            return shifts
    if need.shifts:
        need.shifts.close()
    need.shifts = shifted_systems(work.M, work.spectrum.high, "direct", footprint)
    return need.shifts


def count(work: Workspace, need: LowerEndNeed, descent: Descent, way: Way, memory: float) -> None:
    _make_room(work, memory)
    above = counts.above(work.M, descent.spectrum, descent.tau, way)
    need.descent = descent if above is None else descent.counted(above)


def count_beside(
    work: Workspace, need: LowerEndNeed, descent: Descent, way: Way, memory: float, solver: SolverCost
) -> None:
    """On one worker, while the others set up for the null space that the count may well find."""
    _make_room(work, memory)
    shifts, pole = _systems(work, need, solver), pole_for(descent.tau, descent.spectrum)
    assert isinstance(shifts, ConcurrentSystems)
    above = shifts.beside(lambda T: counts.above(T, descent.spectrum, descent.tau, way), pole)
    need.descent = descent if above is None else descent.counted(above)
    if above is None or need.descent.certified:
        shifts.release(pole)


def count_dense_beside(
    work: Workspace, need: LowerEndNeed, descent: Descent, way: Way, memory: float
) -> None:
    """The same by LAPACK, on the first rank and on the last."""
    _make_room(work, memory)
    work.T.counts["factorizations"] += not work.M.dense.pivoted
    work.M.dense.pivot()
    count(work, need, descent, way, memory)
    if not need.descent or not need.descent.above or need.descent.certified:
        work.M.dense.unpivot()


def count_rank(work: Workspace, need: LowerEndNeed, descent: Descent, memory: float) -> None:
    _make_room(work, memory)
    rank = counts.above(work.M, descent.spectrum, descent.spectrum.threshold, "augmented")
    need.descent = descent if rank is None else descent.with_rank(rank)


def find_null_space(
    work: Workspace, need: LowerEndNeed, descent: Descent, solver: SolverCost, memory: float
) -> None:
    assert descent.above is not None
    _make_room(work, memory)
    need.descent, M, T, spectrum = descent, work.M, work.T, descent.spectrum
    with ExitStack() as stack, suppress(SolverError):  # which leaves the other ways
        if solver.dense and descent.above:
            T.counts["factorizations"] += not M.dense.pivoted
            solve = M.dense.on_range(descent.above)
        else:
            shifts, pole = _systems(work, need, solver), pole_for(descent.tau, spectrum)
            solve = partial(shifts.solve, pole, accuracy=1.0)
            stack.callback(shifts.release, pole)
        if all_null(M, spectrum.threshold, descent.nullity, solve):
            need.descent = descent.with_rank(descent.above)


def certify(work: Workspace, need: LowerEndNeed, descent: Descent) -> None:
    assert descent.certified is not None
    work.spectrum, need.met = descent.certified, True


def keep_lower_end(work: Workspace, need: LowerEndNeed) -> None:
    work.spectrum, need.met = replace(work.spectrum, ceiling=0), True


def _probe(work: Workspace, miss: float, fraction: float, wanted: float = 0.0) -> Task:
    tol = miss / math.sqrt(work.T.shape[1])
    return Task(
        work.M.random_unit_vector(Stream.PROBE),
        tol,
        probe=Probe(tol, fraction, work.spectrum.top, wanted=wanted),
    )


def probe_lower_end(work: Workspace, need: LowerEndNeed) -> Need:
    work.spectrum, need.probing = own(work.spectrum), _probe(work, PROBE_MISS, _PROBE_FRACTION, need.wanted)
    return need.probing


def assume_from_probe(work: Workspace, need: LowerEndNeed) -> None:
    assert need.probing and need.probing.probe
    work.spectrum, need.met = need.probing.probe.assume(work.spectrum), True


def estimate_by_svd(work: Workspace, need: NamedPolesNeed) -> None:
    work.spectrum = replace(work.spectrum, estimate=dense.estimate(work.spectrum, work.svd))


def probe_for_poles(work: Workspace, need: NamedPolesNeed, ratio: float) -> Need:
    enclose(work, need, ratio)
    need.probing = _probe(work, _ROUGH_MISS, _ROUGH_FRACTION)
    return need.probing


def estimate_from_probe(work: Workspace, need: NamedPolesNeed) -> None:
    assert need.probing and need.probing.probe
    probe = need.probing.probe
    work.spectrum = replace(work.spectrum, estimate=Estimate(probe.least, probe.singular))
    work.close_solver()
