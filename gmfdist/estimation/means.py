"""Traces from a fixed number of probes, as plain means: they have no interval, but vary smoothly with f."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gmfdist.estimation.exact import Exact, Offer, Sum
from gmfdist.estimation.forms import FormBatch
from gmfdist.estimation.goal import Goal
from gmfdist.estimation.sampling import Sampler
from gmfdist.estimation.sums import UNIT_VECTORS, Summation
from gmfdist.estimation.vectors import Prober
from gmfdist.functions import Function
from gmfdist.krylov.target import Target
from gmfdist.planning.choices.common import CHEAP_SVD
from gmfdist.planning.loop import Planner
from gmfdist.result import Result
from gmfdist.workspace.columns import Request, Rows
from gmfdist.workspace.general import GramEvaluator


def _whole(summation: Summation) -> None:
    planner, targets = summation.planner, summation.targets
    dense = (each for each in Exact(planner, targets).offers(targets, 0.0) if each.name == "singular values")
    sampler = Sampler(summation.forms, targets, summation.goal)
    summation.take(next(dense, Offer(UNIT_VECTORS, 0.0, targets, sampler.by_unit_vectors)))


def _by_probes(summation: Summation) -> None:
    T, forms, goal, targets = summation.planner.T, summation.forms, summation.goal, summation.targets
    prober, rows = Prober(T.comm, T.columns, T.dtype, goal.seed), [list[FormBatch]() for _ in targets]
    while count := min(goal.most_probes - prober.drawn, forms.at_once):
        block, found = prober.draw(count), None
        while found is None:
            found = forms.sums(block, targets, goal.tol, 0.0)
        rows = [old + new for old, new in zip(rows, found, strict=True)]
    for target, row in zip(targets, rows, strict=True):
        each, failed = [batch.rule.weights @ batch.rule.at_nodes for batch in row], forms.failures.get(target)
        mean = T.shape[1] * T.comm.broadcast(np.average(each, weights=[batch.mass for batch in row]))
        error = abs(mean) * failed.entry.error_bound if failed and mean else 0.0
        summation.record([target], [Sum(mean, error)], prober.drawn)


def means(
    evaluator: GramEvaluator, functions: Sequence[Function], goal: Goal, at_null: float, may_be_exact: bool
) -> Result:
    """Sums over the singular values, from ``goal.most_probes`` probes, as the one row of ``y``. Collective.

    Zeros, up to the number of inputs, count as ``at_null``. The tolerance and the errors are of the runs.
    """

    def method(planner: Planner, targets: Sequence[Target], request: Request) -> Rows:
        summation, n = Summation(planner, targets, request, goal), planner.T.shape[1]
        whole = n <= goal.most_probes or (may_be_exact and planner.costs.svd <= CHEAP_SVD)
        (Summation.of_zero if not planner.spectrum.top else _whole if whole else _by_probes)(summation)
        for target, ((value, error), probes) in summation.best.items():
            summation.best[target] = Sum(value + at_null * (evaluator.shape[1] - n), error), probes
        return [[summation.column(target)] for target in targets]

    request = Request(functions, (), np.empty(0), goal.tol, goal.atol, quadratic=True, method=method)
    return evaluator.serve(request._replace(at_null=at_null))
