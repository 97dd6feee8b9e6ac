"""Learning the ends of the spectrum."""

from __future__ import annotations

import math
from dataclasses import replace

from gmfdist.engines.matrix import random_unit_vector
from gmfdist.parallel.random_vectors import Stream
from gmfdist.planning.needs import LowerEndNeed, NamedPolesNeed, Need, Task, UpperEndNeed
from gmfdist.planning.state import Workspace
from gmfdist.result import LowerEnd
from gmfdist.spectrum import dense
from gmfdist.spectrum.guarantees import PROBE_MISS
from gmfdist.spectrum.known import Estimate, Spectrum
from gmfdist.spectrum.probe import Probe

_PROBE_FRACTION = 0.8  # a larger one gives a better lower end, in more steps
_ROUGH_MISS, _ROUGH_FRACTION = 1e-2, 0.7  # for a probe that only places poles


def enclose(work: Workspace, need: Need, ratio: float) -> None:
    if work.spectrum.high > ratio * work.spectrum.top:
        work.spectrum = work.lanczos.narrow(work.spectrum, ratio)


def bisect(work: Workspace, need: UpperEndNeed) -> None:
    work.spectrum = work.inertia.bisect(work.spectrum, need.ratio)


def _own(spectrum: Spectrum) -> Spectrum:
    """If a given lower end is not enough, the rank is wanted, which an interval leaves open."""
    return spectrum.without_lower() if spectrum.status == LowerEnd.GIVEN else spectrum


def known_lower(spectrum: Spectrum) -> float | None:
    return _own(spectrum).lower


def dense_svd(work: Workspace, need: LowerEndNeed) -> None:
    work.spectrum, need.met = dense.certify(_own(work.spectrum), work.svd), True


def count(work: Workspace, need: LowerEndNeed, memory: float) -> None:
    """Solvers that stand in the way of its ``memory`` go, and are set up again."""
    if work.shifts is not None and work.shifts.memory + memory > work.costs.room:
        work.shifts.close()
    if certified := work.inertia.certify(_own(work.spectrum), need.wanted):
        work.spectrum, need.met = certified, True


def keep_lower_end(work: Workspace, need: LowerEndNeed) -> None:
    work.spectrum, need.met = replace(work.spectrum, ceiling=0), True


def _probe(work: Workspace, miss: float, fraction: float) -> Task:
    tol = miss / math.sqrt(work.T.shape[1])
    return Task(random_unit_vector(work.T, Stream.PROBE), tol, probe=Probe(tol, fraction, work.spectrum.top))


def probe_lower_end(work: Workspace, need: LowerEndNeed) -> Need:
    work.spectrum, need.probing = _own(work.spectrum), _probe(work, PROBE_MISS, _PROBE_FRACTION)
    return need.probing


def assume_from_probe(work: Workspace, need: LowerEndNeed) -> None:
    assert need.probing and need.probing.probe
    work.spectrum, need.met = need.probing.probe.assume(work.spectrum, need.wanted), True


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
