"""A score for each node, spread over the ranks, and a table of two kinds of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmfdist.display import words
from gmfdist.io.exchange import place
from gmfdist.options import whole
from gmfdist.parallel import Comm
from gmfdist.parallel.comm import start_of

_LEADERS = 3
"""The number of best nodes that a repr names."""


class Place(NamedTuple):
    """One of the best nodes, as ``Scores.top`` lists them.

    Attributes
    ----------
    node
        The id of the node.
    score : float
        Its score.
    resolved : bool
        Whether the score is resolved, as ``Scores.resolved`` defines it.
    """

    node: Any
    score: float
    resolved: bool


@dataclass(frozen=True)
class Scores:
    """The hub scores or the authority scores of a graph. Under MPI, the arrays hold this rank's nodes.

    Attributes
    ----------
    nodes : ndarray
        The ids of the nodes.
    values : ndarray
        The score of each node.
    bound : float
        A bound on the absolute error of every score, and on the 2-norm of all the errors.
    comm
        The ranks over which the nodes are spread. This is for gmfdist's own use.
    converged : bool
        Whether these scores met the tolerance.
    errors : ndarray or None
        For centralities, a bound on the error of each score.
    ties : tuple of tuple
        For centralities, the groups among the best nodes whose order is open, with any others that tie with
        them.
    zero : ndarray or None
        For communicabilities of a stored graph, whether each score is exactly 0 for lack of edges.
    """

    nodes: np.ndarray
    values: np.ndarray
    bound: float
    comm: Comm
    converged: bool = True
    errors: np.ndarray | None = None
    ties: tuple[tuple[Any, ...], ...] = ()
    zero: np.ndarray | None = None
    _resolved: np.ndarray | None = None

    @property
    def resolved(self) -> np.ndarray:
        """A mask of the scores that exceed the bound. The others cannot be told from 0, or from each other.

        For centralities, it marks the scores that are within the tolerance.
        """
        return np.abs(self.values) > self.bound if self._resolved is None else self._resolved

    def top(self, k: int = 10) -> list[Place]:
        """Find the best nodes of all ranks. This is collective.

        Parameters
        ----------
        k : int, default 10
            The most nodes to return.

        Returns
        -------
        list of Place
            The nodes, from the highest score down.
        """
        best = np.argsort(-self.values, kind="stable")[: whole("k", k, 0)]
        mine = list(map(Place, *(a[best].tolist() for a in (self.nodes, self.values, self.resolved))))
        places = [place for theirs in self.comm.allgather(mine) for place in theirs]
        return sorted(places, key=lambda place: -place.score)[: int(k)]

    def as_dict(self) -> dict[Any, float]:
        """Map each of this rank's nodes to its score.

        Returns
        -------
        dict
            The scores, under the ids of the nodes.
        """
        return dict(zip(self.nodes.tolist(), self.values.tolist(), strict=True))

    def _leaders(self) -> str:
        """Name the best of this rank's nodes, for a repr, which must not be collective."""
        best = np.argsort(-self.values, kind="stable")[:_LEADERS]
        named = [f"{words.clipped(self.nodes[k])} ({self.values[k]:.3g})" for k in best if self.resolved[k]]
        tied = (
            f"; {words.some(self.ties[0])} tie" + " (more in .ties)" * (len(self.ties) > 1)
            if self.ties
            else ""
        )
        return (", ".join(named) or "none resolved") + ", of this rank's" * (self.comm.size > 1) + tied

    def __repr__(self) -> str:
        facts = f"{len(self.values):,} nodes", f"absolute bound {self.bound:.1e}", f"best: {self._leaders()}"
        return words.described("Scores", self.converged, facts)


def score_table(hub: Scores, authority: Scores, bipartite: bool) -> dict[str, np.ndarray]:
    """Return this rank's rows of the table of scores, by column. This is collective.

    A bipartite graph lists its sources, and then its targets.
    """
    comm = hub.comm
    (first_hub, m), (first_authority, n) = (start_of(len(side.values), comm) for side in (hub, authority))
    part = comm.share(m + n if bipartite else m)
    hubs, authorities = (first_hub, hub), (first_authority + m * bipartite, authority)

    def column(name: str, dtype: Any, *sides: tuple[int, Scores]) -> np.ndarray:
        pieces = [(first, getattr(scores, name)) for first, scores in sides]
        return place(pieces, part, np.zeros(len(part), dtype), comm)

    columns = {
        "node": column("nodes", object, hubs, authorities)
        if bipartite
        else column("nodes", hub.nodes.dtype, hubs),
        "hub": column("values", float, hubs),
        "authority": column("values", float, authorities),
        "hub_resolved": column("resolved", bool, hubs),
        "authority_resolved": column("resolved", bool, authorities),
    }
    if hub.errors is not None:
        columns["hub_error"] = column("errors", float, hubs)
        columns["authority_error"] = column("errors", float, authorities)
    if bipartite:
        columns["side"] = np.where(np.arange(part.start, part.stop) < m, "source", "target")
    return columns
