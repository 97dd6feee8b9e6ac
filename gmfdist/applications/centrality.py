"""Hub and authority centrality, the diagonals of cosh(α√(A Aᵀ)) and cosh(α√(AᵀA)), and the Estrada index.

Every node gets an interval, from its degree and if need be from probes. Those that could be among the best
are then resolved one by one, until no other can be. Everything here is collective.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gmfdist.applications.scores import Scores
from gmfdist.applications.support import as_one
from gmfdist.applications.traces import Trace, summed
from gmfdist.applications.walks import Weighting, cosh_less_one
from gmfdist.error.answer import relative
from gmfdist.estimation import shortfall
from gmfdist.estimation.diagonals import DenseDiagonal
from gmfdist.estimation.entries import Entries
from gmfdist.estimation.goal import AT_ONCE, CONFIDENCE, FIRST_PROBES, MOST_PROBES, TOL, Goal
from gmfdist.functions import Function
from gmfdist.parallel.floating import EPS, ROUNDING, TINY
from gmfdist.parallel.line_sums import squared_norms
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.space import units
from gmfdist.parallel.sums import DRIFT
from gmfdist.planning.scheduler import Forecast, Method, solve
from gmfdist.result import Reason, Result
from gmfdist.spectrum.guarantees import FAILURE
from gmfdist.workspace.workspace import Workspace

# These constants only tune speed, and were set on SNAP's graphs.
_SKETCH = 4
"""The number of probes before any deflation, and after the first."""
_ROUGHLY = 0.05
"""The error that the probes aim at, as a share of the last score among the best."""
_LEAST_ROUND = 8
"""The fewest nodes in a round."""
_WORTH_PROBES = 3
"""The nodes that must be in doubt for each probe of a round, for that round to be taken."""
_SURELY, _HELPED = 64, 0.9
"""The largest round of probes that need not follow a helpful one, and what makes a round helpful.

A helpful round leaves less than this share of the doubtful nodes in doubt.
"""
_MODERATE = 10
"""The α σmax up to which two moments tell much."""
_MOMENTS_A_PROBE = 20
"""The number of nodes whose moments cost as much as one probe."""


def _rounding(known: Entries, weights: Weighting) -> float:
    """Return the relative rounding error of plain sums over a node's edges, as h magnifies it."""
    workspace = known.workspace
    in_sums = 2 * ROUNDING + DRIFT * workspace.gram.state.T.longest * known.comm.size
    return in_sums * (2 + weights.alpha * weights.sigma_max[1])


def _by_degree(known: Entries, weights: Weighting, hubs: bool) -> None:
    """Enclose every score from the degree of its node.

    h is convex, so a score lies between h at the mean of its spectral measure and h's chord there.
    """
    A, h, top = known.workspace.A, weights.f, weights.sigma_max[1] ** 2
    most, rounding = h(np.array([top]))[0], _rounding(known, weights)
    low, high = np.zeros(len(known.part)), np.full(len(known.part), most)
    if isinstance(A, RowBlock) and top:
        degrees = np.minimum(squared_norms(A, of_rows=hubs), top)
        low, high = h(degrees), most * (degrees / top)
    known.learn(low / 2 + high / 2, np.abs(high - low) / 2 + rounding * high)


def _best(known: Entries, keys: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """Return a row (key, index, value, error) for each of the nodes with the largest keys on all ranks."""
    own = np.flatnonzero(among)
    own = own[np.argsort(-keys[own], kind="stable")[:count]]
    rows = np.column_stack([keys[own], known.part.start + own, known.values[own], known.errors[own]])
    rows = np.vstack(known.comm.allgather(rows))
    return rows[np.argsort(-rows[:, 0], kind="stable")[:count]]


def _likeliest(known: Entries, among: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the nodes with the highest estimates, enough for one round."""
    return _best(known, known.values, among, max(count, _LEAST_ROUND))[:, 1].astype(int)


def _bar(known: Entries, top: int) -> float:
    """Return a score that ``top`` nodes surely reach."""
    best = _best(known, known.values - known.errors, np.ones(len(known.part), bool), top)
    return float(min(best[:, 0], default=math.inf))


def _by_two_moments(known: Entries, weights: Weighting, hubs: bool, indices: np.ndarray) -> None:
    """Enclose the scores of these nodes from the mean and the mean square of their spectral measures.

    Since h‴ ≥ 0, the Radau rules with a node at either end enclose a score.
    """
    workspace, comm, h, top = known.workspace, known.comm, weights.f, weights.sigma_max[1] ** 2
    images = (workspace.gram.back(units(known.part, [i])[0], not hubs) for i in indices)
    own = [[np.sum(y * y), np.sum((workspace.gram.back(y, hubs) / top) ** 2)] for y in images]
    mine = (known.part.start <= indices) & (indices < known.part.stop)
    mean, square = np.maximum(comm.sum(np.array(own))[mine].T / [[top], [1]], TINY)
    with np.errstate(all="ignore"):
        node = np.clip((mean - square) / (1 - mean), 0, mean)
        low = mean**2 / square * h(top * square / mean)
        high = h(top * node) + (mean - node) / (1 - node) * (h(np.array([top])) - h(top * node))
        slack = _rounding(known, weights) * h(np.array([top])) * mean / (1 - mean) ** 2
    values, errors, at = known.values.copy(), known.errors.copy(), indices[mine] - known.part.start
    values[at], errors[at] = low / 2 + high / 2, np.abs(high - low) / 2 + slack
    known.learn(values, errors)


class _Search:
    """The nodes that could be among the best and are not yet resolved. Its methods count costs in vectors."""

    def __init__(self, known: Entries, weights: Weighting, hubs: bool, goal: Goal, top: int) -> None:
        self.known, self.weights, self.hubs, self.goal, self.top = known, weights, hubs, goal, top
        self.probes = _SKETCH
        """The size of the next round of probes."""

    def is_over(self) -> bool:
        """Find the nodes that are in doubt, and return whether there are none."""
        known = self.known
        self.bar, self.missed = _bar(known, self.top), known.errors > self.goal.allowed(known.values)
        self.doubtful = self.missed & ~known.final & (known.values + known.errors >= self.bar)
        self.count, self.resolved = known.how_many(self.doubtful), known.how_many(known.final)
        return not self.count


class _TwoMoments(Method):
    """Two products give a node a far narrower interval than its degree does, if α σmax is moderate."""

    name = "moments"

    def __init__(self, search: _Search) -> None:
        self.search, known, weights = search, search.known, search.weights
        suits = isinstance(known.workspace.A, RowBlock) and weights.alpha * weights.sigma_max[0] <= _MODERATE
        self._untried = np.full(len(known.part), suits)

    def forecast(self) -> Forecast | None:
        search, known = self.search, self.search.known
        vectors = known.how_many(search.doubtful & self._untried) / _MOMENTS_A_PROBE
        return known.forecast(vectors) if 0 < vectors <= known.vectors + search.top + search.probes else None

    def advance(self, rival: Forecast | None) -> None:
        search, known, these = self.search, self.search.known, self.search.doubtful & self._untried
        some = _likeliest(known, these, max(2 * search.top, known.how_many(these) // 2))
        _by_two_moments(known, search.weights, search.hubs, some)
        self._untried &= ~np.isin(np.arange(known.part.start, known.part.stop), some)


class _DoublingProbes(Method):
    """Rounds of probes that double in size, with the range of the earlier ones deflated."""

    name = "random probes"

    def __init__(self, search: _Search) -> None:
        self.search, self._in_doubt_before = search, 0

    def forecast(self) -> Forecast | None:
        search = self.search
        vectors = _WORTH_PROBES * max(search.probes, FIRST_PROBES) + max(search.top - search.resolved, 0)
        helping = search.probes <= _SURELY or search.count < _HELPED * self._in_doubt_before
        return search.known.forecast(vectors) if helping and vectors < search.count else None

    def advance(self, rival: Forecast | None) -> None:
        search, known = self.search, self.search.known
        wanted = _ROUGHLY * max(
            search.bar, float(_best(known, known.values, search.missed, search.top)[-1, 0])
        )
        if known.may_deflate:
            known.deflate(wanted)
        known.sample(search.probes, wanted if known.prober.drawn else 0.0)
        search.probes, self._in_doubt_before = 2 * search.probes, search.count


class _LikeliestNodes(Method):
    """Runs from unit vectors, for the likeliest nodes first, since their scores rule out the most."""

    name = "unit vectors"

    def __init__(self, search: _Search) -> None:
        self.search = search

    def forecast(self) -> Forecast | None:
        search = self.search
        too_many = search.count > search.goal.most_probes + search.top and search.resolved >= search.top
        return None if too_many else search.known.forecast(search.count)

    def advance(self, rival: Forecast | None) -> None:
        search, known = self.search, self.search.known
        some = _likeliest(known, search.doubtful, max(search.top - search.resolved, search.resolved // 2))
        known.by_unit_vectors(some, search.goal.tol, search.goal.atol)


def _ties(known: Entries, nodes: np.ndarray, contending: np.ndarray) -> tuple[tuple[object, ...], ...]:
    """Return the groups of contenders whose intervals overlap, from the best down."""
    own = zip(*(each[contending].tolist() for each in (known.values, known.errors, nodes)), strict=True)
    rows = sorted(
        (row for some in known.comm.allgather(list(own)) for row in some), key=lambda r: -r[0] - r[1]
    )
    groups: list[list[object]] = []
    reach = math.inf
    for value, error, node in rows:
        if value + error < reach:
            groups.append([])
        groups[-1].append(node)
        reach = min(reach, value - error)
    return tuple(tuple(group) for group in groups if len(group) > 1)


def _shortfall(known: Entries, missed: np.ndarray, top: int) -> tuple[Reason, str]:
    count, untried = known.comm.sum(np.count_nonzero([missed, missed & ~known.final], axis=1))
    if untried:
        return Reason.MAX_PROBES, f"{untried:,} more nodes may be among the best {top}: too many to resolve"
    if not count:
        return Reason.TOLERANCE, ""
    failed = shortfall.last_failure(known.results)
    if failed and failed.reason == Reason.MAX_STEPS:
        return shortfall.of_a_run(failed)
    return Reason.STAGNATED, (
        f"rounding in the highest scores swamps {count:,} of the nodes that may be among the best {top}; "
        "try --alpha auto, or a smaller --alpha or --top, or a larger --tol"
    )


def centrality(
    workspace: Workspace, weights: Weighting, nodes: np.ndarray, hubs: bool, top: int
) -> tuple[Scores, Result]:
    """Return the hub or the authority centralities, with the best ``top`` resolved, and their runs."""
    role, options, comm = "hub" if hubs else "authority", workspace.options, workspace.comm
    # weights.f lacks the 1 of cosh, so every score gets it afterwards, scaled.
    one, name = math.exp(-weights.log_scale), f"{role}: {weights.f.name}"
    goal = Goal(options.tol, max(options.atol, options.tol * one / 2), FAILURE, 0, MOST_PROBES)
    known = Entries(workspace, weights.f, goal.risk, goal.seed, adjoint=hubs)
    _by_degree(known, weights, hubs)
    if known.dense_cost <= AT_ONCE:  # Then every node gets its score.
        known.by_dense_method()
    search = _Search(known, weights, hubs, goal, top)
    methods = _TwoMoments(search), DenseDiagonal(known), _DoublingProbes(search), _LikeliestNodes(search)
    with known.resumable():
        solve(methods, search.is_over, workspace.context)

    contending = known.values + known.errors >= _bar(known, top)
    resolved = known.errors <= goal.allowed(known.values)
    values, errors = one + known.values, known.errors + EPS * (one + known.values) * (known.values != 0)
    ratios = list(map(relative, errors[contending].tolist(), values[contending].tolist()))
    ratio, error = map(float, comm.max([max(ratios, default=0), errors[contending].max(initial=0)]))
    reason, message = shortfall.of_its_condition(known.results) or _shortfall(
        known, contending & ~resolved, top
    )
    result = as_one(
        workspace, known.results, name, reason, ratio, error, message, tol=options.tol, atol=options.atol
    )
    bound = float(normalized(comm, errors[None])[1][0])
    ties = _ties(known, nodes, contending & resolved)
    return Scores(nodes, values, bound, comm, result.converged, errors, ties, _resolved=resolved), result


def estrada_index(workspace: Workspace, weights: Weighting) -> Trace:
    """Estimate the trace of exp(α [[0, A], [Aᵀ, 0]]), which is the sum of all the centralities."""
    alpha, scale = weights.alpha, weights.log_scale
    least = sum(workspace.shape) * math.exp(-scale)
    f = Function("2*cosh(alpha*z)-2", lambda z: 2 * cosh_less_one(alpha * z, scale))
    workspace.announce("Estrada index")
    found = summed(workspace, [f], Goal(TOL, TOL * least, 1 - CONFIDENCE, 0))
    return replace(found, value=least + found.value.item(), error=found.error.item() + ROUNDING * least)
