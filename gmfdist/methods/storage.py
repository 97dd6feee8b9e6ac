"""How many vectors are taken at once, and how much of a polynomial basis is kept."""

from __future__ import annotations

import math
from typing import NamedTuple

from gmfdist.methods.task import Task
from gmfdist.planning.costs import Costs
from gmfdist.planning.state import OperatorState

# These only tune speed and memory, and were set on the grids of ``make bench``.
_BLOCK = 8, 32  # A block has at least and at most so many vectors,
_BLOCK_BYTES = 2e7  # and between those, so many bytes,
_BLOCK_STEPS = 75  # unless its bases would then lack room for so many steps.
_BASIS_SHARE = 0.7  # A basis may take this share of the free memory.
_MOST_STORED = 2e9  # Beyond so many bytes, a second pass costs little more than storing the basis.
_WORTH_STORING = 6e7  # Beyond so many bytes, compressing a basis costs less than fresh memory.
_COMPRESSED = 20, 30, 128  # A compressed basis needs so many vectors at least, for one f, and for many.
_MOST_STEPS = 10_000  # A polynomial run takes at most so many, unless the user says otherwise.
_PROJECTED_BYTES = 40  # The projected problem takes so many for each step squared,
_ALWAYS_FIT = 1500  # but so many steps are allowed in any budget.


class Storage(NamedTuple):
    """How a short recurrence keeps its basis.

    If that outgrows ``stored``, a second pass computes it again.
    """

    stored: int = 0
    """The most vectors that are held for each start vector."""
    compress_from: float = math.inf
    """From so many on, they are compressed."""


def block_size(costs: Costs) -> int:
    """Return how many start vectors to take at once."""
    wanted = min(max(_BLOCK[0], _BLOCK_BYTES / (costs.itemsize * costs.local[1])), _BLOCK[1])
    return max(1, int(min(wanted, costs.basis_memory / (_BLOCK_STEPS * costs.itemsize * sum(costs.local)))))


def most_polynomial_steps(state: OperatorState) -> int:
    """Return the step limit of a short polynomial recurrence."""
    fitting = max(int(math.sqrt(state.costs.basis_memory / _PROJECTED_BYTES)), _ALWAYS_FIT)
    return state.options.max_steps or min(_MOST_STEPS, fitting)


def plain(task: Task, vectors: int) -> Storage:
    """Return the storage for a run on so many start vectors, without compression."""
    costs, wanted = task.state.costs, task.state.options.recurrence
    memory = _BASIS_SHARE * costs.basis_memory
    memory = min(memory, _MOST_STORED) if wanted == "auto" and costs.explicit else memory
    each = vectors * task.start.itemsize * costs.local[not task.turned]
    return Storage(0 if wanted == "two-pass" else int(memory / each))


def for_lanczos(task: Task, vectors: int) -> Storage:
    """Return the storage for a Lanczos run on so many start vectors, with compression where that suits f."""
    costs, wanted, (least, usual, most) = task.state.costs, task.state.options.recurrence, _COMPRESSED
    each, stored = task.start.itemsize * costs.local[1], plain(task, vectors).stored
    fitting = int(_BASIS_SHARE * costs.basis_memory / (vectors * each))
    # An f that a polynomial serves may grow or oscillate too much to compress, so its basis is stored if it
    # can be, unless f dies out.
    traits = task.traits
    suits = traits.smooth and ((traits.compressible and traits.degree > stored) or traits.rounds > 0)
    if fitting < least or not (wanted == "compressed" or (wanted == "auto" and suits)):
        return Storage(stored)
    if wanted == "compressed":
        return Storage(min(most, fitting), min(usual, fitting))
    stored = min(max(stored, most), fitting)
    return Storage(stored, min(int(max(usual, _WORTH_STORING / each)), stored))
