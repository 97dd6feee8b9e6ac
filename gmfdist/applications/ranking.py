"""Hub and authority communicability, f◇(A)·1 and f◇(Aᵀ)·1, where A[i, j] is the edge i → j."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gmfdist.applications.graphs import Graph, adopt_graph, locate
from gmfdist.applications.support import combined, one_of, positive, warn_unless
from gmfdist.applications.walks import FUNCTIONS, Weighting, weighting
from gmfdist.engines.assembly import entries
from gmfdist.errors import InputError
from gmfdist.evaluation.evaluator import Evaluator
from gmfdist.functions import Function
from gmfdist.options import Options, whole
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import usual_errors
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.state import Progress
from gmfdist.result import Result

_PAIRS_AT_ONCE = 16


class Place(NamedTuple):
    node: Any
    score: float
    resolved: bool


@dataclass(frozen=True)
class Scores:
    """One score a node; under MPI, for this rank's nodes."""

    nodes: np.ndarray
    values: np.ndarray
    bound: float
    """Bounds the error of every score, and the 2-norm of all the errors."""
    comm: Comm = field(repr=False)

    @property
    def resolved(self) -> np.ndarray:
        """Whether a score exceeds the bound. The others cannot be told from 0, or from each other."""
        return np.abs(self.values) > self.bound

    def top(self, k: int = 10) -> list[Place]:
        """The k best nodes of all ranks. Collective."""
        best = np.argsort(-self.values, kind="stable")[: whole("k", k, 0)]
        mine = list(map(Place, *(a[best].tolist() for a in (self.nodes, self.values, self.resolved))))
        places = [place for theirs in self.comm.allgather(mine) for place in theirs]
        return sorted(places, key=lambda place: -place.score)[: int(k)]

    def as_dict(self) -> dict[Any, float]:
        return dict(zip(self.nodes.tolist(), self.values.tolist(), strict=True))


class Link(NamedTuple):
    """The communicability f◇(A)[source, target], within ``bound``."""

    source: Any
    target: Any
    value: float
    bound: float
    resolved: bool


@dataclass(frozen=True)
class Ranking:
    """What ``network`` returns. Scores, links and their bounds are the true ones times exp(−log_scale)."""

    hub: Scores
    authority: Scores
    between: tuple[Link, ...]
    function: str
    alpha: float
    log_scale: float
    sigma_max: tuple[float, float]
    """An enclosure of σmax."""
    note: str
    result: Result = field(repr=False)
    """The runs: hubs, authorities, and one for each target of ``between``."""

    @property
    def converged(self) -> bool:
        return self.result.converged


def check(function: Any, alpha: Any) -> tuple[str, float | None]:
    return one_of("function", function, FUNCTIONS), None if alpha is None else positive("alpha", alpha)


def _named(f: Function, role: str) -> list[Function]:
    return [replace(f, name=f"{role}: {f.name}")]


def _links(
    evaluator: Evaluator, weights: Weighting, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[Result]]:
    """e_iᵀ f◇(A) e_j and its bound for each row (i, j) of ``pairs``. Pairs with one j share a run."""
    options, rows, columns = evaluator.options, evaluator.outputs, evaluator.inputs
    # Far from the dominant nodes a whole column drowns in the rounding of f(σmax), so the goal is absolute.
    peak = float(weights.f(np.array(weights.sigma_max[:1]))[0])
    atol = max(options.atol, min(options.tol, 1e-12) * peak)
    targets = np.unique(pairs[:, 1])
    values, bounds, results = np.zeros(len(pairs)), np.zeros(len(pairs)), []
    for start in range(0, len(targets), _PAIRS_AT_ONCE):
        some = targets[start : start + _PAIRS_AT_ONCE]
        units = np.arange(columns.start, columns.stop)[:, None] == some
        result = evaluator.evaluate(_named(weights.f, "between"), units.astype(float), atol=atol)
        for at in np.flatnonzero(np.isin(pairs[:, 1], some)):
            i, column = int(pairs[at, 0]), int(np.searchsorted(some, pairs[at, 1]))
            values[at] = result.y[i - rows.start, column] if i in rows else 0
            bounds[at] = result.results[column].absolute_bound
        results.append(replace(result, y=None))
    return evaluator.comm.sum(values), bounds, results


def rank(
    graph: Graph,
    options: Options,
    function: str,
    alpha: float | None,
    between: Sequence[Sequence[Any]] = (),
    progress: Progress | None = None,
) -> Ranking:
    """Collective."""
    A, comm = graph.matrix, graph.matrix.comm
    if options.transpose:
        raise InputError("network has no transpose option: it gives both hubs and authorities")
    stored = entries(A.local) if isinstance(A, RowBlock) else None
    if (A.local if isinstance(A, RowBlock) else A).dtype.kind == "c":
        raise InputError("the graph has complex weights, which cannot be ranked")
    # Both functions are series with nonnegative terms, so lifting a negative score to 0 lessens its error.
    least = 0.0 if stored is not None and not comm.sum(int((stored < 0).any())) else -np.inf
    pairs = np.array(
        [(locate(graph, source, 0), locate(graph, target, 1)) for source, target in between], np.int64
    ).reshape(-1, 2)

    with Evaluator(A, options, progress) as evaluator:
        weights = weighting(evaluator, function, alpha)
        hub = evaluator.evaluate(_named(weights.f, "hub"), np.ones((len(A.columns), 1)))
        authority = evaluator.evaluate(
            _named(weights.f, "authority"), np.ones((len(A.rows), 1)), adjoint=True
        )
        values, bounds, runs = _links(evaluator, weights, pairs)

    def scores(nodes: np.ndarray, result: Result) -> Scores:
        values = np.maximum(result.y[:, 0].real, least) + 0.0  # which turns −0 into 0
        return Scores(nodes, values, result.results[0].absolute_bound, comm)

    values = np.maximum(values, least) + 0.0
    links = [
        Link(source, target, value, bound, abs(value) > bound)
        for (source, target), value, bound in zip(between, values.tolist(), bounds.tolist(), strict=True)
    ]
    return Ranking(
        scores(graph.sources, hub),
        scores(graph.targets, authority),
        tuple(links),
        function,
        weights.alpha,
        weights.log_scale,
        weights.sigma_max,
        weights.note,
        combined([hub, authority, *runs]),
    )


@usual_errors()
def network(
    graph: Any,
    function: str = "sinh",
    alpha: float | None = None,
    *,
    between: Any = (),
    bipartite: Any = None,
    weight: str | None = "weight",
    **options: Any,
) -> Ranking:
    """Rank the hubs, f◇(A)·1, and the authorities, f◇(Aᵀ)·1, of a directed graph.

    Parameters
    ----------
    graph
        A NetworkX graph, or any matrix that ``apply`` takes, square or not, with A[i, j] the edge i → j.
    function, alpha
        ``"sinh"`` for sinh(αz), by default with α = 1, or ``"resolvent"`` for αz/(1 − α²z²), by default
        with α = 0.85/σmax.
    between
        Pairs (source, target) of nodes whose communicability is wanted too.
    bipartite
        For a NetworkX graph: the hubs' side, or True for the nodes whose ``bipartite`` attribute is 0.
    weight
        For a NetworkX graph: the edge attribute that holds the weight, or None for all ones.
    **options
        As for ``apply``.

    Returns
    -------
    Ranking
        With a ``ConvergenceWarning`` if it missed the tolerance.
    """
    function, alpha = check(function, alpha)
    try:
        items = [[pair] if isinstance(pair, str) else pair for pair in between]  # "ab" is not a pair
        pairs = [(source, target) for source, target in items]
    except (TypeError, ValueError):
        raise InputError("between must be a list of pairs (source, target)") from None
    parsed = Options.parse(options)
    adopted, engine = adopt_graph(graph, parsed.engine, bipartite, weight)
    ranking = rank(adopted, replace(parsed, engine=engine), function, alpha, pairs)
    warn_unless(ranking.converged, ranking.result.message)
    return ranking
