"""Traces from a fixed number of probes, as plain means: they have no interval, but vary smoothly with f."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from gmfdist.estimation.dense import DenseSpectrum
from gmfdist.estimation.exact import Sum, dense_offer
from gmfdist.estimation.forms import FormBatch
from gmfdist.estimation.goal import Goal
from gmfdist.estimation.sums import Summation
from gmfdist.estimation.vectors import Prober
from gmfdist.functions import Function
from gmfdist.krylov.target import Target
from gmfdist.planning.budget import OutOfTime
from gmfdist.planning.costs import NEGLIGIBLE
from gmfdist.planning.state import OperatorState
from gmfdist.result import Result
from gmfdist.workspace.columns import Request, Rows
from gmfdist.workspace.workspace import Workspace


def _whole(summation: Summation) -> None:
    """Record the exact sums, from all singular values if the options allow, or else from unit vectors."""
    dense = dense_offer(DenseSpectrum(summation.state), "singular values", summation.targets)
    summation.take(dense or summation.by_unit_vectors())


def _by_probes(summation: Summation) -> None:
    """Record for each target the mean over the probes, with the error of the runs if one fell short."""
    T, forms, goal, targets = summation.state.T, summation.forms, summation.goal, summation.targets
    prober, rows = Prober(T.comm, T.columns, T.dtype, goal.seed), [list[FormBatch]() for _ in targets]
    while count := min(goal.most_probes - prober.drawn, forms.at_once):
        block, found = prober.draw(count), None
        while found is None:
            found = forms.sums(block, targets, goal.tol, 0.0)
        rows = [old + new for old, new in zip(rows, found, strict=True)]
    for target, row in zip(targets, rows, strict=True):
        each, failed = [batch.rule.weights @ batch.rule.at_nodes for batch in row], forms.failures.get(target)
        mean = T.shape[1] * T.comm.broadcast(np.average(each, weights=[batch.mass for batch in row]))
        error = abs(mean) * failed.error_bound if failed and mean else 0.0
        summation.record([target], [Sum(mean, error)], prober.drawn)


def means(
    workspace: Workspace, functions: Sequence[Function], goal: Goal, at_null: float, may_be_exact: bool
) -> Result:
    """Return each function's sum over the singular values, as the one row of ``y``. Collective.

    The sums come from ``goal.most_probes`` probes. They are exact if the order is no more than that, or if
    they ``may_be_exact`` and an SVD costs next to nothing. Zero singular values, up to the number of inputs,
    count as ``at_null``. The tolerance and the errors are those of the runs, and leave out the sampling.
    """

    def method(state: OperatorState, targets: Sequence[Target], request: Request) -> Rows:
        summation, n = Summation(state, targets, request, goal), state.T.shape[1]
        whole = n <= goal.most_probes or (may_be_exact and state.costs.svd <= NEGLIGIBLE)
        with suppress(OutOfTime):  # The sums are then unknown, and their errors infinite.
            if state.spectrum.top:
                summation.resumably(partial(_whole if whole else _by_probes, summation), "means", whole)
            else:
                summation.of_zero()
        for target, ((value, error), probes) in summation.best.items():
            summation.best[target] = Sum(value + at_null * (workspace.shape[1] - n), error), probes
        return [[summation.column(target)] for target in targets]

    request = Request(functions, (), np.empty(0), goal.tol, goal.atol, quadratic=True, method=method)
    return workspace.serve(request._replace(at_null=at_null))
