"""Finding the facts of an operator that the cost model needs. Every function is collective."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.fill import dense_fill, fill_by_samples, fill_by_separators
from gmfdist.backends.protocols import MOST_DELAYED, PIVOT_THRESHOLD, Fill
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.operator import Operator
from gmfdist.parallel import assembly
from gmfdist.parallel.memory import WORK_VECTORS
from gmfdist.planning.core import least_fill
from gmfdist.planning.costs import Costs
from gmfdist.planning.facts import INDEX_BYTES
from gmfdist.planning.solver_costs import DENSE_ORDER
from gmfdist.solvers.workers import allowed_threads

_OPERATOR_ENTRIES = 20  # A product with a matrix-free A is taken to cost as much as so many entries a row.
# The copies of A that were measured: of a dense A, of a sparse one on one rank, and of one on several.
_DENSE_COPIES, _SHARED_COPIES, _COPIES = 2, 4, 7
_FORMING_BYTES = 24  # Each entry of a matrix takes so many while it is being assembled.
_ROW_SUM_ROUNDING = 1e-12  # A Laplacian's row sum may be this far below 0, relative to its diagonal.
_FIRST_CORE = 4000  # The first core of a graph may have a dense block of this order.
_DENSE_CORE = 0.1  # A core is dense if its factor is as large as a block of this share of that order.
_HUB = 300  # A row or a column with so many entries is eliminated last, and pivots may have to wait for it.


def _work_bytes(T: Matrix) -> float:
    return WORK_VECTORS * sum(T.shape) / T.comm.size * T.dtype.itemsize


def room_beside(T: Matrix, budget: int) -> float:
    """Return the bytes that this rank has left beside T and the work vectors. This is not collective."""
    return budget - (T.memory or 0) - _work_bytes(T)


def describe(M: Operator, budget: int, wanted: str) -> Costs:
    """Return the cost model with the facts that take next to no work. ``wanted`` is the option ``solver``."""
    ranks, size, corrected = M.comm.size, M.T.dtype.itemsize, M.full_rows is not None
    augmented, work, gram_entries = M.fills_in and not corrected, 0.0, 0.0
    if M.full_rows is not None:
        lengths = M.T.row_lengths[~M.full_rows].astype(float)
        work = gram_entries = float(M.comm.sum(lengths @ lengths))
    elif M.explicit:
        work, gram_entries = M.work, 0.0 if augmented else M.entries
    entries = (M.T.nonzeros or _OPERATOR_ENTRIES * max(M.T.shape)) / ranks
    copies = M.T.explicit * (_DENSE_COPIES if M.T.dense else _SHARED_COPIES if ranks == 1 else _COPIES)
    free = max(budget - copies * entries * (size + INDEX_BYTES) - _work_bytes(M.T), 0)
    # Unless products use the assembled M, a short recurrence needs nothing but T in the form that it has now.
    lean = M.T.memory is not None and not M.is_cheap
    counter = "mumps" if M.T.backend.counts_inertia else "superlu" if ranks == 1 else None
    alone = M.T.backend.direct_alone
    if alone == "cholmod" and augmented:  # which it cannot factorize
        alone = "mumps" if M.T.backend.counts_inertia else "superlu"
    return Costs(
        M.T.shape,
        entries,
        budget,
        free,
        ranks,
        complex=M.T.dtype.kind == "c",
        explicit=M.explicit,
        dense=M.T.dense,
        engine=M.T.backend.name,
        library=alone if ranks == 1 else M.T.backend.direct,
        library_alone=alone if M.explicit and not M.T.backend.customised else None,
        wanted=wanted,
        gram_entries=gram_entries / ranks,
        gram_is_cheap=M.is_cheap,
        augmented=augmented,
        gram_work=work / ranks,
        corrected=corrected,
        name=M.name,
        has_factor=M.factor is not None,
        z_matrix=M.z_matrix,
        laplacian_like=M.T.backend.multigrid is not None and M.is_cheap,  # until that is looked at
        fill=Fill(gram_entries / 2, (gram_entries / 2) ** 2 / M.order),  # the least
        counter=counter,
        may_be_dense=M.explicit and M.order > DENSE_ORDER and not M.T.backend.customised,
        ghosts=M.T.ghosts,
        spare_memory=max(-float(M.comm.max(free - room_beside(M.T, budget))), 0) if lean else 0,
        imbalance=float(M.comm.max(ranks * (len(M.T.rows) + len(M.space.part)) / sum(M.T.shape))),
    )


def _can_form(costs: Costs) -> bool:
    """Return whether there is room even for the matrix that would be factorized."""
    return (
        _FORMING_BYTES * (2 * costs.entries if costs.augmented else costs.gram_entries) <= costs.free_memory
    )


def worth_analysing(costs: Costs) -> bool:
    """Return whether the factor may be sparse, and M can be assembled to find that out."""
    return not (costs.dense or costs.surely_dense) and costs.shape[1] > DENSE_ORDER and _can_form(costs)


def _laplacian_like(M: Operator, costs: Costs) -> bool:
    """Return whether M is a diagonally dominant M-matrix, and the backend has multigrid for it."""
    if M.T.backend.multigrid is None or not costs.gram_is_cheap or costs.complex or not _can_form(costs):
        return False
    local = M.assembled.local
    diagonal = sp.csr_array(local).diagonal(M.space.part.start) if local.shape[0] else np.empty(0)
    signs = np.count_nonzero(local.data > 0) == np.count_nonzero(diagonal)
    return not M.comm.max(not (signs and (local.sum(axis=1) >= -_ROW_SUM_ROUNDING * diagonal).all()))


def _overshadowed(M: Operator, costs: Costs) -> int:
    """Count the rows and columns of T whose entries in hubs dwarf their others, which fail as pivots."""
    if (
        costs.counter != "mumps"
        or M.factor is None
        or M.T.dense
        or not _can_form(costs)
        or abs(M.T.shape[0] - M.order) > MOST_DELAYED
    ):
        return 0
    if M.comm.max(M.T.longest) * M.comm.size < _HUB:
        return 0
    graph = M.T.augmented
    local, lengths = graph.local, np.diff(graph.local.indptr)
    hubs = np.concatenate(M.comm.allgather(graph.rows.start + np.flatnonzero(lengths >= _HUB)))
    sizes, in_hub, starts = np.abs(local.data), np.isin(local.indices, hubs), local.indptr[:-1][lengths > 0]
    of_hubs, others = (np.maximum.reduceat(sizes * these, starts) for these in (in_hub, ~in_hub))
    return int(M.comm.sum(np.count_nonzero(others < PIVOT_THRESHOLD * of_hubs)))


def with_rough_fill(M: Operator, costs: Costs) -> Costs:
    """Return the cost model with the fill that the separators of M predict. This assembles M."""
    sparse = worth_analysing(costs) and not costs.augmented
    fill = fill_by_separators(M.sparse_part, costs.may_gather) if sparse else dense_fill(M.order)
    if M.T.backend.name == "scipy" and worth_analysing(costs):
        costs = replace(costs, threads=allowed_threads())
    empty = int(M.comm.sum(np.count_nonzero(M.empty_columns)))
    costs = replace(costs, rough_fill=fill, fill=fill, empty=empty, laplacian_like=_laplacian_like(M, costs))
    if M.order > 2 * _FIRST_CORE and not (costs.dense or costs.mesh_like or costs.to_sample):
        return replace(costs, core_order=_FIRST_CORE * worth_analysing(costs))
    return replace(costs, overshadowed=_overshadowed(M, costs))


def with_core_fill(M: Operator, costs: Costs) -> Costs:
    """Return the cost model with the fill of the next larger core.

    If not even its factor fits in memory, nothing is left to analyse. If it is not dense, the whole is next.
    """
    order = costs.core_order
    if (found := least_fill(M, costs.augmented, order)) is None:
        return replace(costs, core_order=0, overshadowed=_overshadowed(M, costs))
    costs, direct = replace(costs, least_fill=found), replace(costs, fill=found).direct
    if direct is None or not costs.capacity(direct):
        return replace(costs, core_order=0, analysed=True)
    if found.entries + dense_fill(found.tail).entries < dense_fill(_DENSE_CORE * order).entries:
        return replace(costs, core_order=0, overshadowed=_overshadowed(M, costs))
    return replace(costs, core_order=2 * order)


def with_analysed_fill(M: Operator, costs: Costs) -> Costs:
    """Return the cost model with the fill from the next symbolic analysis."""
    if not worth_analysing(costs):
        return replace(costs, analysed=True)
    if costs.to_sample:  # That is better than the SciPy backend's analysis
        fill = M.comm.once(fill_by_samples, assembly.on_first_rank(M.sparse_part))
        return replace(costs, sampled=True, analysed=costs.counter != "mumps", fill=fill)
    found = M.T.backend.analyse(assembly.shifted(M.T.augmented if costs.augmented else M.sparse_part, 1.0))
    return replace(costs, analysed=True, fill=found or costs.fill)
