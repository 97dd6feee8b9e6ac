"""The start of a run on a random vector, up to its first expensive action: the plan of ``gmfdist info``."""

from __future__ import annotations

from collections.abc import Sequence

from gmfdist.error.answer import Answer
from gmfdist.krylov.target import Start, Target
from gmfdist.parallel.random_vectors import Stream
from gmfdist.planning.actions.steps import begin, step
from gmfdist.planning.actions.systems import iterate
from gmfdist.planning.choices import Action
from gmfdist.planning.loop import Planner
from gmfdist.planning.needs import Stage, Task
from gmfdist.workspace.start_vectors import Wanted

_PREVIEW_PRODUCTS = 600
"""After which a preview takes no further stretch of steps."""


def preview(planner: Planner, targets: Sequence[Target]) -> Sequence[str]:
    """Collective."""
    T, tol = planner.T, planner.options.tol
    if not planner.spectrum.top:
        return ["A is zero, and so is y." if planner.M.factor else "A is a multiple of the identity."]
    traits = Wanted.of(planner, targets, False, tol).traits
    start = planner.M.random_unit_vector(Stream.PREVIEW)
    task = Task(start, tol, traits, [Answer(targets[0], 0, 0)], [Start(1, 0)])
    most = T.counts["products"] + _PREVIEW_PRODUCTS

    def too_expensive(action: Action) -> bool:
        solves = planner.solver is not None and action.take is not begin  # which only names the poles
        enough = action.take in (step, iterate) and T.counts["products"] > most
        diagonalizes = action.take is begin and action.arguments[0].stage == Stage.DIAGONAL
        return solves or enough or diagonalizes or action.account == "counts"

    planner.meet(task, until=too_expensive)
    if task.forecast and not task.switched:
        kappa = planner.spectrum.axis.kappa(task.kappa)
        planner.note(f"κ looks like {kappa:.2g}; about {task.forecast:.0f} polynomial steps should do")
    return planner.take_plan()
