"""Hubs and authorities, by communicability, f◇(A)·1 and f◇(Aᵀ)·1, or by centrality. A[i, j] is i → j."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from gmfdist.applications.centrality import centrality, estrada_index
from gmfdist.applications.picture import draw_ranking
from gmfdist.applications.scores import Scores, score_table
from gmfdist.applications.support import EFFORT, combined, one_of, positive, warn_unless
from gmfdist.applications.traces import Trace
from gmfdist.applications.walks import AUTO, FUNCTIONS, Alpha, Weighting, weighting
from gmfdist.display import figures, frames, words
from gmfdist.display.progress import Progress, listener, showing
from gmfdist.errors import InputError
from gmfdist.estimation.goal import TOL
from gmfdist.functions import Function
from gmfdist.interop.graph_edges import USUAL_WEIGHT
from gmfdist.interop.graphs import Graph, adopt_graph, locate
from gmfdist.options import ApplicationKeywords, Options, lists_options, whole
from gmfdist.parallel.assembly import entries
from gmfdist.parallel.floating import usual_errors
from gmfdist.parallel.line_sums import without_entries
from gmfdist.parallel.norms import normalized, norms
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.space import units
from gmfdist.result import Result, noted
from gmfdist.workspace.workspace import Workspace

USUAL_TOP = 10
"""The default number of best nodes on each side."""
_PAIRS_AT_ONCE = 16
"""The most targets of ``between`` that are computed in one evaluation."""
_AS_HITS, _NEAR_THE_TOP = 1e-4, 0.99
"""The thresholds for calling scores the limit of HITS.

A step of HITS moves such scores by less than the first. A product stretches them by more than the second, as
a share of σmax.
"""


class Link(NamedTuple):
    """The communicability f◇(A)[source, target] between two nodes.

    Attributes
    ----------
    source, target
        The two nodes, as they were given in ``between``.
    value : float
        The communicability.
    bound : float
        A bound on its absolute error.
    resolved : bool
        Whether |value| exceeds the bound, so that it can be told from 0.
    """

    source: Any
    target: Any
    value: float
    bound: float
    resolved: bool


@dataclass(frozen=True)
class Ranking:
    """The hubs and the authorities of a graph, as ``network`` returns them.

    Attributes
    ----------
    hub, authority : Scores
        The scores of the nodes as sources, and as targets.
    between : tuple of Link
        The communicability of each pair of nodes that was asked for.
    function : str
        ``"sinh"``, ``"resolvent"`` or ``"cosh"``.
    alpha : float
        The α that was used.
    log_scale : float
        Scores, links and their bounds are the true ones times exp(−log_scale). It is 0 unless they would
        overflow.
    sigma_max : tuple of float
        A lower and an upper bound on σmax.
    note : str
        Remarks on the scores, such as that they are scaled, or that the ranking is only that of HITS.
    result : Result
        The runs: for the hubs, for the authorities, and one for each target of ``between``.
    bipartite : bool
        Whether the hubs and the authorities are different nodes.
    weight : str or None
        The column or the attribute of the edges that gave their weights, if any did.
    estrada : Trace or None
        With cosh, the Estrada index, which is the sum of all hub and authority centralities.
    """

    hub: Scores
    authority: Scores
    between: tuple[Link, ...]
    function: str
    alpha: float
    log_scale: float
    sigma_max: tuple[float, float]
    note: str
    result: Result = field(repr=False)
    bipartite: bool = False
    weight: str | None = None
    estrada: Trace | None = None

    @property
    def converged(self) -> bool:
        """Whether the scores and the links all met the tolerance."""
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
        index = f"Estrada index {self.estrada.value:.4g} ± {self.estrada.error:.1g}" if self.estrada else ""
        remarks = *best, index, self.note, *words.conditions(result), result.message
        return words.described("Ranking", self.converged, facts, *remarks)

    def to_pandas(self) -> Any:
        """Return the scores as a table with a row for each node. This is collective: each rank gets a share.

        Returns
        -------
        pandas.DataFrame
            The columns ``hub``, ``authority``, ``hub_resolved`` and ``authority_resolved``, indexed by node.
            Centralities add ``hub_error`` and ``authority_error``, and a bipartite graph adds ``side``.
        """
        columns = score_table(self.hub, self.authority, self.bipartite)
        pandas = frames.pandas()
        nodes = pandas.Index(columns.pop("node").tolist(), name="node", tupleize_cols=False)
        return pandas.DataFrame(columns, nodes)

    def plot(self, top: int = 10) -> Any:
        """Draw the best hubs and authorities. This is collective.

        Parameters
        ----------
        top : int, default 10
            The most nodes to show on each side.

        Returns
        -------
        matplotlib.figure.Figure
            A bar chart for each side.
        """
        sides = {"hub": self.hub.top(top), "authority": self.authority.top(top)}
        title = f"{self.function}, α = {self.alpha:.3g}: {words.verdict(self.converged)}"
        return draw_ranking(sides, title, self.log_scale, figures.for_the_user)


class _Found(NamedTuple):
    hub: Scores
    authority: Scores
    runs: list[Result]
    links: list[tuple[float, float]]
    estrada: Trace | None = None
    as_hits: bool = False


def check(function: Any, alpha: Any) -> tuple[str, Alpha]:
    function = one_of("function", function, FUNCTIONS)
    if isinstance(alpha, str) and alpha == "auto":
        return function, "auto"
    try:
        return function, None if alpha is None else positive("alpha", alpha)
    except InputError:
        raise InputError(f"alpha must be a number > 0, or auto, not {alpha!r}") from None


def _named(f: Function, role: str) -> list[Function]:
    return [replace(f, name=f"{role}: {f.name}")]


def _links(
    workspace: Workspace, weights: Weighting, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[Result]]:
    """Return e_iᵀ f◇(A) e_j for each row (i, j) of ``pairs``, the bounds, and the runs: one for each j."""
    options, rows, columns = workspace.options, workspace.outputs, workspace.inputs
    # Far from the dominant nodes a whole column drowns in the rounding of f(σmax), so the goal is absolute.
    peak = float(weights.f(np.array(weights.sigma_max[:1]))[0])
    atol = max(options.atol, min(options.tol, 1e-12) * peak)
    targets = np.unique(pairs[:, 1])
    values, bounds, results = np.zeros(len(pairs)), np.zeros(len(pairs)), []
    for start in range(0, len(targets), _PAIRS_AT_ONCE):
        some = targets[start : start + _PAIRS_AT_ONCE]
        workspace.announce("between")
        result = workspace.evaluate(_named(weights.f, "between"), units(columns, some).T, atol=atol)
        for at in np.flatnonzero(np.isin(pairs[:, 1], some)):
            i, column = int(pairs[at, 0]), int(np.searchsorted(some, pairs[at, 1]))
            values[at] = result.y[i - rows.start, column] if i in rows else 0
            bounds[at] = result.results[column].absolute_bound
        results.append(replace(result, y=None))
    return workspace.comm.sum(values), bounds, results


def _only_hits(workspace: Workspace, hub: np.ndarray) -> bool:
    """Return whether the hubs' scores are the first singular vector, as far as a ranking could tell."""
    unit, length = normalized(workspace.comm, hub.T)
    image = normalized(workspace.comm, workspace.gram.back(unit[0])[None])
    if not (length[0] and image[1][0] > _NEAR_THE_TOP * workspace.outermost()):
        return False
    again = normalized(workspace.comm, workspace.gram.back(image[0][0], adjoint=True)[None])[0]
    return bool(norms(workspace.comm, again - unit)[0] <= _AS_HITS)


class _Known(NamedTuple):
    """What the entries of a graph show of its scores."""

    least: float = -np.inf
    zero_hubs: np.ndarray | None = None
    zero_authorities: np.ndarray | None = None

    @classmethod
    def of(cls, A: RowBlock) -> _Known:
        # The functions are series with nonnegative terms, so lifting a negative score to 0 lessens its error.
        negative = A.comm.max(entries(A.local).min(initial=0) < 0)
        return cls(-np.inf if negative else 0.0, without_entries(A, True), without_entries(A, False))


def _communicability(
    workspace: Workspace, graph: Graph, weights: Weighting, pairs: np.ndarray, known: _Known
) -> _Found:
    A, comm, least = graph.matrix, graph.matrix.comm, known.least
    workspace.announce("hubs")
    with workspace.context.budget.share(1 / 2):  # The authorities cost about as much.
        hub = workspace.evaluate(_named(weights.f, "hub"), np.ones((len(A.columns), 1)))
    workspace.announce("authorities")
    authority = workspace.evaluate(_named(weights.f, "authority"), np.ones((len(A.rows), 1)), adjoint=True)
    values, bounds, runs = _links(workspace, weights, pairs)

    def scores(nodes: np.ndarray, result: Result, zero: np.ndarray | None) -> Scores:
        values = np.maximum(result.y[:, 0].real, least) + 0.0  # Adding 0 turns −0 into 0.
        return Scores(nodes, values, result.results[0].absolute_bound, comm, result.converged, zero=zero)

    sides = (
        scores(graph.sources, hub, known.zero_hubs),
        scores(graph.targets, authority, known.zero_authorities),
    )
    links = list(zip((np.maximum(values, least) + 0.0).tolist(), bounds.tolist(), strict=True))
    as_hits = hub.converged and _only_hits(workspace, hub.y)
    return _Found(*sides, [hub, authority, *runs], links, as_hits=as_hits)


def _centrality(workspace: Workspace, graph: Graph, weights: Weighting, top: int) -> _Found:
    with workspace.context.budget.share(1 / 3):
        estrada = estrada_index(workspace, weights)
    workspace.announce("hubs")
    with workspace.context.budget.share(1 / 2):
        hub, first = centrality(workspace, weights, graph.sources, True, top)
    workspace.announce("authorities")
    authority, second = centrality(workspace, weights, graph.targets, False, top)
    effort = combined([first, second, estrada.result])
    # The index is then that of the first singular value alone. It is known to 1% only.
    alone = np.exp(weights.alpha * weights.sigma_max[0] - weights.log_scale)
    as_hits = bool(first.converged and alone > (1 - 2 * TOL) * (estrada.value - estrada.error))
    result = replace(combined([first, second]), **{name: getattr(effort, name) for name in EFFORT})
    return _Found(hub, authority, [result], [], estrada, as_hits)


def _note(weights: Weighting, found: _Found, alpha: Alpha) -> str:
    hits = "the ranking is only that of HITS: the first singular vectors swamp the rest"
    if alpha != "auto" and (reach := weights.alpha * weights.sigma_max[0]) > AUTO:
        hits += f", since α σmax = {reach:.3g}; --alpha auto lets shorter walks count"
    index = f"the Estrada index fell short: {found.estrada.result.message}" if found.estrada else ""
    notes = weights.note, hits * found.as_hits, index * bool(found.estrada and not found.estrada.converged)
    return "; ".join(filter(None, notes))


def rank(
    graph: Graph,
    options: Options,
    function: str,
    alpha: Alpha,
    between: Sequence[Sequence[Any]] = (),
    progress: Progress | None = None,
    top: int = USUAL_TOP,
    consume: bool = False,
) -> Ranking:
    """Rank the nodes of a graph, given a checked function and α. This is collective.

    ``consume`` is as in ``Workspace``.
    """
    A = graph.matrix
    if options.transpose:
        raise InputError("network has no transpose option: it gives both hubs and authorities")
    if (A.local if isinstance(A, RowBlock) else A).dtype.kind == "c":
        raise InputError("the graph has complex weights, which cannot be ranked")
    if between and function == "cosh":
        raise InputError(
            "cosh counts walks from a node back to itself: for two nodes, use sinh or the resolvent"
        )
    pairs = np.array(
        [(locate(graph, source, 0), locate(graph, target, 1)) for source, target in between], np.int64
    ).reshape(-1, 2)

    known = _Known.of(A) if isinstance(A, RowBlock) else _Known()
    with (
        Workspace(A, options, progress, gram_only=True, consume=consume) as workspace,
        workspace.computing("network", function=function, alpha=alpha, between=pairs, top=top),
    ):
        weights = weighting(workspace, function, alpha)
        if function == "cosh":
            found = _centrality(workspace, graph, weights, top)
        else:
            found = _communicability(workspace, graph, weights, pairs, known)
    links = [
        Link(source, target, value, bound, abs(value) > bound)
        for (source, target), (value, bound) in zip(between, found.links, strict=True)
    ]
    return Ranking(
        found.hub,
        found.authority,
        tuple(links),
        function,
        weights.alpha,
        weights.log_scale,
        weights.sigma_max,
        _note(weights, found, alpha),
        noted(combined(found.runs), graph.notes),
        graph.bipartite,
        graph.weight,
        found.estrada,
    )


@lists_options(ApplicationKeywords)
@usual_errors()
def network(
    graph: Any,
    function: str = "sinh",
    alpha: Alpha = None,
    *,
    top: int = USUAL_TOP,
    between: Any = (),
    bipartite: Any = None,
    weight: str | None = USUAL_WEIGHT,
    source: Any = None,
    target: Any = None,
    progress: Any = None,
    **options: Unpack[ApplicationKeywords],
) -> Ranking:
    """Rank the hubs, f◇(A)·1, and the authorities, f◇(Aᵀ)·1, of a directed graph.

    Parameters
    ----------
    graph : frame, list of tuples, graph or matrix
        A pandas frame of edges, a list of tuples (source, target) or (source, target, weight), a NetworkX or
        igraph graph, or any matrix that ``apply`` takes, square or not, with A[i, j] the edge i → j.
    function : {"sinh", "resolvent", "cosh"}, default "sinh"
        ``"sinh"`` is sinh(αz), and ``"resolvent"`` is αz/(1 − α²z²). ``"cosh"`` gives centralities instead:
        the diagonals of cosh(α√(A Aᵀ)) and cosh(α√(AᵀA)).
    alpha : float or "auto", optional
        The α of the function. The default is 1, or 0.85/σmax for the resolvent. ``"auto"`` suits α to σmax,
        and is the better choice.
    top : int, default 10
        With cosh, so many of the best on each side are found to the tolerance, and shown to be the best.
    between : sequence of pairs, optional
        Pairs (source, target) of nodes whose communicability is wanted too. cosh takes none.
    bipartite : bool or collection of nodes, optional
        True if the sources and the targets are different nodes, even where their ids coincide, and False if
        they are not. For a graph, give the nodes of the hubs' side, or True for those whose ``bipartite`` (in
        igraph, ``type``) attribute is 0.
    weight : str or None, default "weight"
        The edges' attribute or column that holds their weights, or None for all ones. In a frame, the default
        is the column that is named like a weight, or else the only one that could be.
    source, target : column label, optional
        The columns of a frame that hold the ends of the edges. By default they are found from the header.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists. ``tol`` is relative to the 2-norm of all the
        scores of a side, or with cosh to each of the best scores.

    Returns
    -------
    Ranking
        The scores and their bounds. A ``ConvergenceWarning`` is issued if ``converged`` is false.
    """
    (function, alpha), top = check(function, alpha), whole("top", top, 0)
    try:
        items = [[pair] if isinstance(pair, str) else pair for pair in between]  # "ab" is not a pair
        pairs = [(source, target) for source, target in items]
    except (TypeError, ValueError):
        raise InputError("between must be a list of pairs (source, target)") from None
    parsed = Options.parse(options)
    ends = {role: column for role, column in (("source", source), ("target", target)) if column is not None}
    adopted, engine = adopt_graph(graph, parsed.engine, bipartite, weight, ends)
    with showing(told := listener(progress, adopted.matrix.comm.rank)):
        ranking = rank(adopted, replace(parsed, engine=engine), function, alpha, pairs, told, top)
    warn_unless(ranking.converged, ranking.result.message)
    return ranking
