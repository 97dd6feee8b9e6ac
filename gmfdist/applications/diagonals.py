"""The diagonal of h(AᴴA): chosen entries with bounds, or all of them with intervals."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from gmfdist.api import function_list, open_workspace
from gmfdist.applications.support import as_one, in_brief, warn_unless
from gmfdist.applications.traces import confidence_of, goal_of
from gmfdist.display import frames, words
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.estimation import shortfall
from gmfdist.estimation.diagonals import all_entries, chosen_entries
from gmfdist.estimation.entries import Entries
from gmfdist.estimation.goal import CONFIDENCE, MOST_PROBES, TOL, Goal
from gmfdist.functions import Function
from gmfdist.interop.labels import Labels
from gmfdist.options import Options, TraceKeywords, lists_options
from gmfdist.parallel.floating import usual_errors
from gmfdist.result import Reason, Result
from gmfdist.workspace.workspace import Workspace


@dataclass(frozen=True)
class Diagonal:
    """Entries of a diagonal, with |values − exact| ≤ errors.

    Every rank has all the chosen entries, or else its own part of the whole diagonal.

    Attributes
    ----------
    values : ndarray
        The entries.
    errors : ndarray
        A bound on the absolute error of each entry.
    confidence : float
        The probability with which all the bounds hold at once. It is 1 if nothing rests on sampling.
    probes : int
        The number of random vectors that were drawn, or 0 if nothing rests on sampling.
    result : Result
        How the diagonal was computed, with one ``Entry`` for the whole of it.
    """

    values: np.ndarray
    errors: np.ndarray
    confidence: float
    probes: int
    result: Result = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether each error is within max(tol · |its exact entry|, atol)."""
        return self.result.converged

    def __repr__(self) -> str:
        facts = (
            words.clipped(self.result.results[0].function),
            in_brief(self.values),
            f"errors up to {self.result.results[0].absolute_bound:.1e}",
            words.sureness(self.confidence, self.probes),
        )
        return words.described(
            "Diagonal", self.converged, facts, *words.conditions(self.result), self.result.message
        )

    def to_pandas(self) -> Any:
        """Return the entries under the labels of A, or else under their numbers.

        Returns
        -------
        pandas.DataFrame
            A frame with the columns ``value`` and ``error``.
        """
        return frames.pandas().DataFrame({"value": self.values, "error": self.errors}, self.result.labels)


def _verdict(known: Entries, goal: Goal, name: str, these: np.ndarray, needed: float) -> Result:
    comm, sizes, errors = known.comm, np.abs(known.values[these]), known.errors[these]
    missed = errors > goal.allowed(sizes)
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0, errors / np.maximum(sizes - errors, 0))
    ratio, error, worst = map(
        float, comm.max([each.max(initial=0) for each in (ratios, errors, errors[missed])])
    )
    reason, message = shortfall.of_its_condition(known.results) or (Reason.TOLERANCE, "")
    if (count := int(comm.sum(np.count_nonzero(missed)))) and not message:
        reason, cause = shortfall.of_entries(known.results, ratio, worst, needed)
        message = f"{count:,} of the entries missed the tolerance, by errors up to {worst:.1e}: {cause}"
    return as_one(
        known.workspace, known.results, name, reason, ratio, error, message, tol=goal.tol, atol=goal.atol
    )


def entries_of(workspace: Workspace, h: Function, chosen: np.ndarray | None, goal: Goal) -> Diagonal:
    """Compute the chosen entries of the diagonal, or all if ``chosen`` is None. This is collective."""
    with workspace.computing("diagonal", functions=[h], entries=chosen, **goal.settings):
        return _entries_of(workspace, h, chosen, goal)


def _entries_of(workspace: Workspace, h: Function, chosen: np.ndarray | None, goal: Goal) -> Diagonal:
    known, needed = Entries(workspace, h, goal.risk, goal.seed), 0.0
    comm, indices = known.comm, np.arange(known.part.start, known.part.stop)
    if chosen is None:
        needed, these = all_entries(known, goal), np.ones(len(indices), bool)
        values, errors = known.values, known.errors
    else:
        chosen_entries(known, goal, chosen)
        these = np.isin(indices, chosen)
        pieces = zip(*comm.allgather((indices[these], known.values[these], known.errors[these])), strict=True)
        found, values, errors = map(np.concatenate, pieces)
        values, errors = (each[np.searchsorted(found, chosen)] for each in (values, errors))
    probes = known.prober.drawn * bool(comm.max(known.sampled.any()))
    return Diagonal(
        values, errors, confidence_of(goal, probes), probes, _verdict(known, goal, h.name, these, needed)
    )


def positions(entries: Any, order: int) -> np.ndarray:
    """Return the indices of the entries that the user chose, by whole numbers or by a mask."""
    try:
        given = np.atleast_1d(np.asarray(entries))
    except ValueError:
        given = np.empty((0, 0))
    if given.dtype.kind == "b" and given.shape == (order,):
        given = np.flatnonzero(given)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iu":
        raise InputError("entries must be a list of one or more whole numbers, counted from 0")
    if len(outside := given[(given < 0) | (given >= order)]):
        raise InputError(f"there is no entry {outside[0]}: the diagonal has {order}, counted from 0")
    return given.astype(np.int64)


def _by_labels(entries: Any, labels: Any) -> np.ndarray:
    wanted = list(entries) if np.ndim(entries) else [entries]
    if not labels.is_unique:
        raise InputError("entries cannot be chosen by label: some labels of A are repeated")
    if len(absent := np.flatnonzero((found := labels.get_indexer(wanted)) < 0)):
        raise InputError(
            f"A has no label {wanted[absent[0]]!r} on that side: for a frame, entries are labels"
        )
    return found


@lists_options(TraceKeywords)
@usual_errors()
def diagonal(
    A: Any,
    h: Any,
    entries: Any = None,
    *,
    tol: float = TOL,
    confidence: float = CONFIDENCE,
    seed: int = 0,
    max_probes: int = MOST_PROBES,
    progress: Any = None,
    **options: Unpack[TraceKeywords],
) -> Diagonal:
    """Compute the diagonal of h(AᴴA); with ``transpose=True`` of h(A Aᴴ), and with ``eigen=True`` of h(A).

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes.
    h : str or callable
        One function, as for ``apply``. Its z is an eigenvalue of that matrix, so σ² without ``eigen``.
    entries : array_like, optional
        The entries to compute: their numbers from 0 or a mask, or their labels if A is a frame. Each gets a
        bound that rests on no sampling. By default all are found, in the cheapest way.
    tol : float, default 0.01
        Each error is to be within max(tol · |its entry|, atol).
    confidence : float, default 0.99
        The probability with which all the error bounds are to hold at once.
    seed : int, default 0
        The seed of the random vectors.
    max_probes : int, default 20000
        The most vectors to use, random or unit ones. It applies when all the entries are computed.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists.

    Returns
    -------
    Diagonal
        The entries and their errors. A ``ConvergenceWarning`` is issued if ``converged`` is false.
    """
    functions, single = function_list(h)
    if not (functions and single):
        raise InputError("h must be one name, expression in z or callable")
    keywords = {**options, "tol": TOL if tol is None else tol}
    goal = goal_of(Options.parse(keywords), confidence, seed, max_probes)
    with open_workspace(A, keywords, progress) as workspace, showing(workspace.progress):
        labels, chosen = Labels.of(A).turned(workspace.options.transpose).columns, None
        if entries is not None:
            chosen = positions(entries if labels is None else _by_labels(entries, labels), workspace.shape[1])
            labels = chosen if labels is None else labels[chosen]
        found = entries_of(workspace, functions[0], chosen, goal)
    warn_unless(found.converged, found.result.message)
    return replace(found, result=replace(found.result, labels=labels))
