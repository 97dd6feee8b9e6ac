"""Applying computed eigenpairs to all the vectors of a call at once. Everything here is collective.

Two dense products give y. Copying a vector, or giving it an ``Answer``, would cost more than they do. So the
pairs move to the user's order of entries, and b stays where it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.error.bound import Bound
from gmfdist.error.criterion import Outcome, goals
from gmfdist.krylov.target import Target
from gmfdist.methods.spectral import SpectralMap
from gmfdist.parallel.moves import EntryMap
from gmfdist.parallel.norms import MODERATE, plain_norms
from gmfdist.workspace.user_vectors import UserVectors


class WholeBlock(NamedTuple):
    """One target on all the vectors. Only those at ``places`` have met their tolerance."""

    y: Block
    places: list[int]
    norms: np.ndarray
    errors: np.ndarray
    """These and the ``norms`` are absolute, with one for each of the ``places``."""
    worst: Answer
    """Stands for all of them, with the least norm, the greatest error and the greatest null part."""


def _is_moderate(sizes: np.ndarray) -> np.ndarray:
    return (sizes > MODERATE) & (sizes < 1 / MODERATE)


def _is_enough(pairs: SpectralMap, targets: Sequence[Target]) -> bool:
    """Return whether the map can serve all vectors at once, with no check of each. This is not collective.

    It cannot if f is infinite on a possible null space, since each b must then be tested for a part there.
    Nor can the dense decomposition of a matrix-free A. That may still multiply by A, and each such product
    must be checked for noise and for overflow.
    """
    spectrum = pairs.state.spectrum
    regular = spectrum.definite or spectrum.surely_full_rank or not any(each.singular for each in targets)
    watched = pairs.invariant and not pairs.state.T.explicit
    return pairs.only_pairs and pairs.holds and regular and not (watched or spectrum.violation)


@np.errstate(all="ignore")
def on_whole_block(
    pairs: SpectralMap,
    b: UserVectors,
    todo: Sequence[int],
    tol: float,
    targets: Sequence[Target],
    orders: Sequence[EntryMap],
) -> list[WholeBlock]:
    """Return a block for each target, with y in its order, or an empty list if no vector is served.

    A vector of ``todo`` is served if it meets the tolerance for every target, and is of moderate size.
    """
    state, lengths = pairs.state, b.lengths
    cost = state.costs.with_eigenpairs(pairs.steps, len(targets), len(b))
    if not (_is_enough(pairs, targets) and state.context.budget.has_time_for([cost])[0]):
        return []
    served, found = np.isin(np.arange(len(b)), todo) & _is_moderate(lengths), []
    with state.action("steps", pairs.reason):
        beta = np.where(served[:, None], pairs.coordinates(b.given, b.order) / lengths[:, None], 0)
        for target, order, own in zip(targets, orders, pairs.scaled(beta), strict=True):
            factors = own.unit * lengths
            y = pairs.formed(own.y * factors[:, None], target.power, order)
            if target.offset:
                y = y + target.offset * order.outward(b.order.inward(b.given.T)).T
            norms = plain_norms(state.comm, y) / lengths
            errors = np.add(*pairs.errors(target, own, norms))
            served &= _is_moderate(factors) & _is_moderate(norms * lengths)
            served &= errors <= goals(norms, tol, b.atol / lengths)
            found.append((target, y, norms, errors, np.broadcast_to(own.null_part, len(b))))
    if not (served := state.comm.broadcast(served)).any():
        return []
    blocks, places, lengths = [], np.flatnonzero(served).tolist(), lengths[served]
    for target, y, *sizes in found:
        norms, errors, null_parts = (each[served] for each in sizes)
        bound = Bound(0.0, errors.max(), 0, norms.min(), np.empty(0), 1.0, null_part=null_parts.max())
        worst = Answer(target, places[0], b.atol / lengths.max(), Outcome.ACCEPT, bound=bound)
        pairs.describe(worst, pairs.steps)
        blocks.append(WholeBlock(y, places, norms * lengths, errors * lengths, worst))
    return blocks
