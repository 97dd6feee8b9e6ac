"""Choosing how a scattered mesh is partitioned."""

from __future__ import annotations

from typing import Literal

import numpy as np

from gmfdist.planning import rates

Way = Literal["levels", "partitioner"]


def cheapest_way(entries: int, ranks: int, budget: float, has_partitioner: bool) -> Way | None:
    """Return the fastest way that fits in the memory ``budget`` of a rank, or None if none does.

    Rank 0 finds breadth-first levels alone, and holds the whole pattern. The backend's partitioner does far
    more work, but shares it among the ranks.
    """
    share, costs = entries / ranks, dict[Way, float]()
    if rates.MOVING_BYTES * share > budget:
        return None
    if 2 * entries < np.iinfo(np.int32).max and rates.LEVELS_BYTES * entries <= budget:
        costs["levels"] = rates.LEVELS * entries
    if has_partitioner and rates.PARTITIONER_BYTES * share <= budget:
        costs["partitioner"] = rates.PARTITIONER * share
    return min(costs, key=costs.__getitem__, default=None)
