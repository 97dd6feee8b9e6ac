"""The life of a run: begin, step, and form the result."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.error.criterion import COMPRESSION_SHARE, Outcome, goals
from gmfdist.krylov.bidiagonal import Bidiagonal
from gmfdist.krylov.compression import Pending
from gmfdist.krylov.diagonal import Diagonalization
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.rational import RationalGolubKahan
from gmfdist.krylov.rational_lanczos import TwoPassRational
from gmfdist.krylov.recurrence import Combination, Recurrence
from gmfdist.krylov.short import ShortGolubKahan
from gmfdist.operators.gram import GramOperator
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.memory import LONG_BYTES, give_back
from gmfdist.planning import methods
from gmfdist.planning.needs import Iterate, Method, Need, Run, Scheme, Stage, Task
from gmfdist.planning.state import Workspace
from gmfdist.poles.sequences import Cyclic
from gmfdist.spectrum.ritz import RitzValues

# What is asked of shifted solves. Their errors are measured and enter the bound, so these only tune speed.
_REFINED, _LEAST_REFINED, _UNREFINED = 1e-7, 100 * EPS, 1e-4  # direct: a share of tol, at least; one-sided
_ITERATED, _RELAXED = 1e-4, 20  # iterative: a share of tol; one-sided, so many times below tol ÷ the bound
_FINEST, _COARSEST, _COARSEST_RELAXED = 1e-14, 1e-10, 1e-2


def _recurrence(scheme: Scheme, work: Workspace, task: Task, start: Block, method: Method) -> Recurrence:
    M, shifts = GramOperator(work.T.turned(), formable=False) if task.turned else work.M, work.shifts
    if scheme == "lanczos":
        return Lanczos(M, start, method.stored, work.costs.free_memory > 0, method.room)
    if scheme == "golub-kahan":
        return Bidiagonal(M, start, method.stored)
    if scheme == "full basis":
        return RationalGolubKahan(M, start, None, two_sided=M.factor is not None)
    if scheme == "diagonal":
        return Diagonalization(M, start, work.M.dense.eigenbasis())
    assert shifts is not None
    shift = work.named_poles.shift if methods.named(task, work) else 0.0
    if scheme == "two-pass":
        return TwoPassRational(M, start, shifts, shift)
    if scheme == "short":
        return ShortGolubKahan(M, start, shifts, shift, {answer.target.power for answer in task.answers})
    return RationalGolubKahan(M, start, shifts, two_sided=scheme == "two-sided")


def begin(work: Workspace, task: Task, method: Method) -> Need:
    columns = task.unmet[: 1 if method.stage == Stage.FIRST_VECTOR else None]
    if (poles := method.poles) is None:
        assert work.solver is not None
        targets = list(dict.fromkeys(answer.target for answer in task.answers))
        poles = work.named_poles.sequence(targets, work.solver.least_root, work.T.comm)
    elif isinstance(poles, Cyclic) and not task.probe:
        work.cyclic = poles
    scheme, limit = methods.scheme_and_limit(method, poles.held, task, work)
    for answer in task.answers:
        answer.outcome, answer.steps_needed = Outcome.ACCEPT if answer.met else Outcome.GO_ON, 0.0
    iterates = [[Iterate(replace(a)) for a in task.answers if a.column == j and not a.met] for j in columns]
    task.stage, start = method.stage, task.start if len(columns) == len(task.start) else task.start[columns]
    run = Run(task, method, _recurrence(scheme, work, task, start, method), poles, limit, iterates)
    run.ritz, run.waiting, run.due = [RitzValues()] * len(start), list(range(len(start))), 1 + poles.gap(1)
    if method.room < math.inf and start.nbytes > LONG_BYTES:  # The basis cannot use the set-up's scraps.
        give_back()
    return run


def _accuracy(run: Run, iterative: bool) -> float:
    tol, two_sided = run.task.aim, run.method.stage >= Stage.RATIONAL_TWO_SIDED
    if not iterative:
        return max(_REFINED * tol, _LEAST_REFINED) if two_sided else _UNREFINED
    if two_sided:
        return min(max(_ITERATED * tol, _FINEST), _COARSEST)
    # A late basis vector enters y with a small coefficient, so its solve may be rough.
    return min(max(tol / (_RELAXED * min(max(run.bound, tol), 1)), _FINEST), _COARSEST_RELAXED)


def step(work: Workspace, run: Run) -> None:
    """Until a check is due, the basis is to be compressed, or the next pole has to be set up."""
    recurrence, accuracy = run.recurrence, _accuracy(run, bool(work.solver and work.solver.cost.iterative))
    while run.unchecked is None and not recurrence.crowded:
        if run.pole is None:
            if run.poles.discards and recurrence.poles and work.shifts is not None:
                work.shifts.release(recurrence.poles[-1])
            run.pole = run.poles.next(recurrence, work.spectrum)
        if work.lacks(run.pole):
            return
        if work.progress is not None:
            work.progress(recurrence.size, run.bound)
        if work.solver and work.solver.cost.workers > 1:
            recurrence.look_ahead(run.upcoming(work.solver.cost.workers), accuracy)
        recurrence.step(run.pole, accuracy)
        work.spent += work.costs.orthogonalisation(recurrence.size * recurrence.has_defects) * len(
            run.waiting
        )
        run.pole = None


def carry_on(work: Workspace, run: Run) -> None:
    """After a review: set the next check."""
    assert run.review is not None
    run.due = run.review.convergence.next_check(run.recurrence.size, run.poles.gap(run.recurrence.size))
    run.bound, run.review = run.review.bound, None


def carry_on_polynomial(work: Workspace, run: Run, kappa: float, steps: float, forget: bool) -> None:
    """If the basis will not fit, ``forget`` it before it has touched memory to no purpose."""
    run.task.kappa, run.task.forecast = kappa, steps
    if forget:
        run.recurrence.forget()
    carry_on(work, run)


def cut_short(work: Workspace, run: Run, needed: float) -> None:
    """The next check is the last."""
    run.limit, run.review = run.recurrence.size, None
    for iterate in chain.from_iterable(run.iterates):
        iterate.answer.steps_needed = needed


def add_pole(work: Workspace, run: Run, root: float) -> None:
    assert isinstance(run.poles, Cyclic) and work.solver is not None
    run.poles.add(root, work.costs.capacity(work.solver.cost))
    run.added.append(run.poles.poles[0])
    carry_on(work, run)


def switch(work: Workspace, run: Run, kappa: float) -> None:
    """Leave polynomial steps for good."""
    run.task.kappa, run.task.switched = kappa, True
    abandon(work, run)


def abandon(work: Workspace, run: Run) -> None:
    run.waiting.clear()
    # The next method will do better than a second pass could.
    if run.recurrence.name == "two-pass" and run.task.forms_vectors:
        run.iterates = [[each for each in some if each.answer.met] for some in run.iterates]


def _requests(run: Run) -> list[tuple[Answer, Combination, float]]:
    """The answers that this run improved, the requests for their vectors, and the errors to spare."""
    found = []
    for j, iterates in enumerate(run.iterates):
        for answer, coefficients in ((each.answer, each.coefficients) for each in iterates):
            if coefficients is not None and (bound := answer.bound):
                goal = goals(bound.norm, run.task.tol, answer.atol)
                allowed = (
                    goal - bound.total if answer.met else COMPRESSION_SHARE * min(bound.total, bound.norm)
                )
                found.append(
                    (answer, Combination(j, answer.target.power, coefficients), allowed / bound.unit)
                )
    return found


def compress(work: Workspace, run: Run) -> None:
    assert isinstance(run.recurrence, Lanczos)
    task = run.task

    def allowed(answer: Answer) -> Pending:
        atol = answer.atol / max(task.starts[answer.column].length, TINY)
        return Pending(
            answer.target, COMPRESSION_SHARE * task.tol, COMPRESSION_SHARE * atol, task.traits.some_entire
        )

    pending = [
        [allowed(i.answer) for i in some if i.answer.outcome == Outcome.GO_ON] for some in run.iterates
    ]
    run.recurrence.compress(pending, [(request, spare) for _, request, spare in _requests(run)])


def finish(work: Workspace, run: Run) -> None:
    """Form the vectors that this run improved, and hand its answers to the task."""
    wanted = _requests(run)
    if run.task.traits.quadratic:
        for answer, _, _ in wanted:  # Its steps are taken once, though no basis is kept.
            answer.recurrence = "short" if run.recurrence.name == "two-pass" else run.recurrence.name
    elif wanted:
        answers, requests, allowed = zip(*wanted, strict=True)
        losses = run.recurrence.losses(requests)
        if not all(loss <= most or not loss for loss, most in zip(losses, allowed, strict=True)):
            run.recurrence.forget()
            losses = [0.0] * len(losses)
        for answer, vector, loss in zip(answers, run.recurrence.conclude(requests), losses, strict=True):
            answer.vector, answer.recurrence = vector, run.recurrence.name
            answer.bound = replace(answer.bound, floor=answer.bound.floor + loss * answer.bound.unit)
    new = {(each.answer.target, each.answer.column): each.answer for some in run.iterates for each in some}
    run.task.answers = [new.get((answer.target, answer.column), answer) for answer in run.task.answers]
