"""The methods that compete to compute functions of M on vectors. A new one is added to ``METHODS``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from gmfdist.methods.chebyshev import ChebyshevSeries
from gmfdist.methods.dense import DenseDecomposition, DenseEigenvectors
from gmfdist.methods.interior import InteriorPoles
from gmfdist.methods.leading import LeadingPairs
from gmfdist.methods.linear_system import LinearSystems
from gmfdist.methods.named_poles import UsersPoles
from gmfdist.methods.partial_fractions import PartialFractions
from gmfdist.methods.polynomial import OrthogonalBasis, ShortRecurrence
from gmfdist.methods.rational import ChosenPoles
from gmfdist.methods.restarts import DampedStart, DirectForm, MeasuredStart
from gmfdist.methods.resuming import solve_resumably
from gmfdist.methods.vector_task import VectorTask
from gmfdist.parallel.records import VectorBlocks
from gmfdist.planning.scheduler import Method


def solve_task(task: VectorTask, origin: Callable[[], object] | None = None) -> None:
    """Improve the task's answers until they meet their tolerances, or no method is left. Collective.

    A checkpoint knows the start vectors by their digits, which may depend on the ranks, or else by the plain
    data that ``origin`` gives.
    """

    def key() -> object:
        return task.key, origin() if origin else (
            VectorBlocks(task.M.space, [task.start]).hash(),
            task.starts,
        )

    solve_resumably(task, [method(task) for method in METHODS], key)


METHODS: list[Callable[[VectorTask], Method]] = [
    LinearSystems,
    UsersPoles,
    DenseDecomposition,
    DenseEigenvectors,
    ChebyshevSeries,
    PartialFractions,
    LeadingPairs,
    InteriorPoles,
    ChosenPoles,
    OrthogonalBasis,
    partial(DampedStart, solve=solve_task),
    partial(MeasuredStart, solve=solve_task),
    partial(DirectForm, solve=solve_task),
    ShortRecurrence,
]
"""Their order matters only among equal forecasts, so it is the order in which last resorts are tried."""
