"""The start of a run on a random vector, up to its first expensive action: the plan of ``gmfdist info``."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from gmfdist.error.answer import Answer
from gmfdist.errors import GmfdistError
from gmfdist.krylov.target import Start, Target
from gmfdist.methods.vector_task import VectorTask
from gmfdist.methods.vectors import solve_task
from gmfdist.parallel.random_vectors import Stream
from gmfdist.planning.context import Action
from gmfdist.planning.state import OperatorState
from gmfdist.workspace.start_vectors import traits_of

_PREVIEW_PRODUCTS = 600
"""After so many products, a preview takes no further stretch of steps."""


class _FarEnough(GmfdistError):
    """Ends a preview."""


def preview(state: OperatorState, targets: Sequence[Target]) -> None:
    """Put into the plan what a run would do. Nothing is factorized. Collective."""
    context, tol = state.context, state.options.tol
    if not state.spectrum.top:
        state.note("zero", of_gram=state.M.factor is not None)
        return
    start, traits = state.M.random_unit_vector(Stream.PREVIEW), traits_of(state, targets, tol)
    task = VectorTask(state, start, tol, traits, [Answer(targets[0], 0, 0)], [Start(1, 0)])
    most = context.counts["products"] + _PREVIEW_PRODUCTS

    def guard(action: Action) -> None:
        enough = action.account == "steps" and context.counts["products"] > most and state.solver is None
        if action.factorizes or action.account == "counts" or enough:
            if action.event and action.event not in context.plan:
                with context.plan.in_role("next"):
                    context.plan.add(action.event, 0, action.cost)
            raise _FarEnough

    with suppress(_FarEnough), context.guarded(guard):
        solve_task(task)
    if task.steps and task.kappa and not context.plan.has("switch"):
        state.note("preview forecast", kappa=state.spectrum.axis.kappa(task.kappa), steps=task.steps)
