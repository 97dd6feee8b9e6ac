"""Hub and authority communicability, f◇(A)·1 and f◇(Aᵀ)·1, where A[i, j] is the edge i → j."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gmfdist.applications.edges import USUAL_WEIGHT
from gmfdist.applications.graphs import Graph, adopt_graph, locate
from gmfdist.applications.picture import draw_ranking
from gmfdist.applications.scores import Scores, score_table
from gmfdist.applications.support import combined, one_of, positive, warn_unless
from gmfdist.applications.walks import FUNCTIONS, Weighting, weighting
from gmfdist.display import figures, frames, words
from gmfdist.display.progress import Progress, listener, showing
from gmfdist.engines.assembly import entries
from gmfdist.errors import InputError
from gmfdist.evaluation.general import GramEvaluator
from gmfdist.functions import Function
from gmfdist.options import Options
from gmfdist.parallel.floating import usual_errors
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.result import Result

_PAIRS_AT_ONCE = 16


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
    bipartite: bool = False
    """Whether the hubs and the authorities are different nodes."""
    weight: str | None = None
    """The column or the attribute of the edges that gave their weights, if any did."""

    @property
    def converged(self) -> bool:
        return self.result.converged

    def __repr__(self) -> str:
        result, (m, n) = self.result, self.result.shape
        facts = (
            f"{m:,} sources, {n:,} targets" if self.bipartite else f"{m:,} nodes",
            f"weighted by {words.clipped(self.weight)}" if self.weight else "",
            f"{self.function}, α = {self.alpha:.3g}",
            f"error bound {result.error_bound:.1e}",
        )
        best = f"hubs: {self.hub._leaders()}", f"authorities: {self.authority._leaders()}"
        remarks = *best, self.note, words.condition(result), result.message
        return words.described("Ranking", self.converged, facts, *remarks)

    def to_pandas(self) -> Any:
        """A row a node, with the columns of the command's CSV. Collective: each rank gets a share."""
        columns = score_table(self.hub, self.authority, self.bipartite)
        pandas = frames.pandas()
        nodes = pandas.Index(columns.pop("node").tolist(), name="node", tupleize_cols=False)
        return pandas.DataFrame(columns, nodes)

    def plot(self, top: int = 10) -> Any:
        """A matplotlib ``Figure`` of the best hubs and authorities. Collective."""
        return draw_ranking(self, top, figures.for_the_user)


def check(function: Any, alpha: Any) -> tuple[str, float | None]:
    return one_of("function", function, FUNCTIONS), None if alpha is None else positive("alpha", alpha)


def _named(f: Function, role: str) -> list[Function]:
    return [replace(f, name=f"{role}: {f.name}")]


def _links(
    evaluator: GramEvaluator, weights: Weighting, pairs: np.ndarray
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
        evaluator.announce("between")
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

    with GramEvaluator(A, options, progress) as evaluator:
        weights = weighting(evaluator, function, alpha)
        evaluator.announce("hubs")
        hub = evaluator.evaluate(_named(weights.f, "hub"), np.ones((len(A.columns), 1)))
        evaluator.announce("authorities")
        authority = evaluator.evaluate(
            _named(weights.f, "authority"), np.ones((len(A.rows), 1)), adjoint=True
        )
        values, bounds, runs = _links(evaluator, weights, pairs)

    def scores(nodes: np.ndarray, result: Result) -> Scores:
        values = np.maximum(result.y[:, 0].real, least) + 0.0  # which turns −0 into 0
        return Scores(nodes, values, result.results[0].absolute_bound, comm, result.converged)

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
        graph.bipartite,
        graph.weight,
    )


@usual_errors()
def network(
    graph: Any,
    function: str = "sinh",
    alpha: float | None = None,
    *,
    between: Any = (),
    bipartite: Any = None,
    weight: str | None = USUAL_WEIGHT,
    progress: Any = None,
    **options: Any,
) -> Ranking:
    """Rank the hubs, f◇(A)·1, and the authorities, f◇(Aᵀ)·1, of a directed graph.

    Parameters
    ----------
    graph
        A pandas frame of edges, a list of tuples (source, target) or (source, target, weight), a NetworkX or
        igraph graph, or any matrix that ``apply`` takes, square or not, with A[i, j] the edge i → j.
    function, alpha
        ``"sinh"`` for sinh(αz), by default with α = 1, or ``"resolvent"`` for αz/(1 − α²z²), by default
        with α = 0.85/σmax.
    between
        Pairs (source, target) of nodes whose communicability is wanted too.
    bipartite
        True if the sources and the targets are different nodes, even where their ids coincide. For a graph:
        the hubs' side, or True for the nodes whose ``bipartite`` (in igraph, ``type``) attribute is 0.
    weight
        The edges' attribute or column that holds their weights, or None for all ones. In a frame, by default
        the column that is named like a weight, or else the only one that could be.
    progress, **options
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
    with showing(told := listener(progress, adopted.matrix.comm.rank)):
        ranking = rank(adopted, replace(parsed, engine=engine), function, alpha, pairs, told)
    warn_unless(ranking.converged, ranking.result.message)
    return ranking
