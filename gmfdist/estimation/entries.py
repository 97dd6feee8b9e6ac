"""What is known of each diagonal entry of F = h(AᴴA), and three ways to learn more.

A unit vector gives one entry, with a bound. Gaussian probes z give all entries: (F z)_i is F_ii z_i plus a
normal error that is independent of z_i, so the least-squares estimate has Student's interval, exactly. A
dense method gives all entries, with bounds. Everything here is collective unless it says otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.estimation.dense import DenseSpectrum, Way
from gmfdist.estimation.forms import CHECKS
from gmfdist.estimation.goal import DEFLATION_SHARE
from gmfdist.estimation.shortfall import last_failure
from gmfdist.estimation.vectors import Prober
from gmfdist.functions import Function
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS, ROUNDING, TINY
from gmfdist.parallel.norms import largest, normalized
from gmfdist.parallel.records import Record, VectorBlocks, attributes, set_attributes
from gmfdist.parallel.space import Space, units
from gmfdist.planning.checkpoint import Piece
from gmfdist.planning.costs import Costs
from gmfdist.planning.scheduler import Forecast
from gmfdist.planning.state import OperatorState
from gmfdist.reporting.notes import counted_as_zero
from gmfdist.result import Entry, LowerEnd, Reason, Result
from gmfdist.workspace.columns import Column, Computation, Request, Rows, underflow
from gmfdist.workspace.workspace import Workspace

# These only tune speed.
# A block has at most so many vectors, and takes at most this share of the memory budget.
_AT_ONCE, _BLOCK_SHARE = 32, 0.01
_MOST_DEFLATED = 512  # At most so many vectors are deflated.
_KRYLOV = 0.05  # A run may have this share of the error that is wanted.
# No run is asked for a relative error below this times ‖z‖, since rounding grows with ‖z‖ where F is nearly
# of rank one.
_FINEST = 1e-12
_WITH_VECTORS = 2.5  # A dense method with vectors costs this many times as much as the values alone.
_TRIED = 1000  # h is evaluated at so many points to see whether it is complex.


class _Regression:
    """The least-squares fit of each entry of y = F z to that entry of z, with y in multiples of ``unit``."""

    _SAVED = "count", "_unit", "_runs"

    def __init__(self, length: int, unit: float) -> None:
        # ``_runs`` is the sum of the squares of the runs' errors.
        self.count, self._unit, self._runs = 0, unit, 0.0
        self._zz, self._zy, self._yy = np.zeros((3, length))

    def saved(self, space: Space) -> Record:
        """Return the sums so far, for a checkpoint."""
        sums = VectorBlocks(space, [each[None] for each in (self._zz, self._zy, self._yy)])
        return attributes(self, self._SAVED) | {"sums": sums}

    def restore(self, saved: Record, space: Space) -> None:
        """Undo ``saved``."""
        set_attributes(self, self._SAVED, saved)
        (self._zz,), (self._zy,), (self._yy,) = saved["sums"].blocks(space)

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, z: Block, y: Block, errors: np.ndarray) -> None:
        """Add the probes z, their images y, and the error bound of each image."""
        y = y / self._unit
        self._zz, self._zy = self._zz + (z * z).sum(axis=0), self._zy + (z * y).sum(axis=0)
        self._yy = self._yy + (np.abs(y) ** 2).sum(axis=0)
        self.count, self._runs = self.count + len(z), self._runs + float(np.sum((errors / self._unit) ** 2))

    @np.errstate(over="ignore", invalid="ignore")
    def estimates(self, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimate of each entry, and the radius of its interval.

        One entry's interval fails with the probability ``risk``. Each part of a complex entry gets half of
        that.
        """
        slopes, runs = self._zy / self._zz, math.sqrt(self._runs)
        left = np.sqrt(np.maximum(self._yy - self._zz * np.abs(slopes) ** 2, 0) + self.count * EPS * self._yy)
        tails = 4 if np.iscomplexobj(slopes) else 2
        quantile = (
            -stdtrit(self.count - 1, risk / tails) / math.sqrt(self.count - 1) if self.count > 1 else math.inf
        )
        return self._unit * slopes, self._unit * (quantile * (left + runs + TINY) + runs) / np.sqrt(self._zz)


class Entries:
    """The best ``values`` and ``errors`` so far for this rank's ``part`` of the diagonal of F.

    F is h(AᴴA), or with ``adjoint`` h(A Aᴴ).
    """

    _SAVED = "vectors", "_looks", "_looked_at", "_size", "_shift", "_steps"

    def __init__(
        self, workspace: Workspace, h: Function, risk: float, seed: int, adjoint: bool = False
    ) -> None:
        self.workspace, self.comm = workspace, workspace.comm
        self._h, self._risk, self._adjoint = h, risk, adjoint
        self.part = workspace.outputs if adjoint else workspace.inputs
        self.order = workspace.shape[not adjoint]
        self._at_zero = h(np.zeros(1))[0]
        self.values = np.zeros(len(self.part), self._at_zero.dtype)
        self.errors = np.full(len(self.part), math.inf)
        self.final = np.zeros(len(self.part), bool)
        """Whether each entry's unit vector has been run."""
        self.sampled = np.zeros(len(self.part), bool)
        """Whether each entry's error rests on the probes."""
        self.results: list[Result] = []
        self.vectors = 0
        """The number of vectors that have been run, of any kind."""
        self.prober = Prober(self.comm, self.part, np.result_type(workspace.dtype, self._at_zero), seed)
        self._looks, self._size, self._shift = 0, 0.0, 0.0
        self._steps = self._looked_at = 0  # The second is the ``count`` at the last look at the probes.
        self._space = Space(self.comm, self.order, self.part)
        self._piece = Piece(workspace.context.checkpoint)
        self._state: OperatorState
        self._targets: Sequence[Target]
        self._dense_costs: dict[Way, float]
        self._costs: Costs
        self._regression: _Regression | None = None
        self._deflated: tuple[np.ndarray, np.ndarray] = np.zeros(len(self.part)), np.zeros(len(self.part))
        self._images: list[Block] = []
        fitting = workspace.context.budget.memory / (
            self.prober.basis.itemsize * max(self.comm.max(len(self.part)), 1)
        )
        self._at_once = int(np.clip(_BLOCK_SHARE * fitting, 1, _AT_ONCE))
        self._room = int(min(DEFLATION_SHARE * fitting / 2, _MOST_DEFLATED, self.order / 2))
        self._on_the_operator(self._look_at_the_operator)

    def _saved(self) -> Record:
        space, flags = self._space, np.array([self.final, self.sampled], float)
        known = self.values, self.errors, *self._deflated
        return attributes(self, self._SAVED) | {
            "known": VectorBlocks(space, [flags, *(each[None].copy() for each in known)]),
            "operator": self._state.saved(),
            "drawn": self.prober.drawn,
            "deflation": VectorBlocks(space, [self.prober.basis, *self._images]),
            "regression": self._regression and self._regression.saved(space),
            "results": self.results[1:],
        }

    def _restore(self, saved: Record) -> None:
        set_attributes(self, self._SAVED, saved)
        self._state.restore(saved["operator"])
        flags, (self.values,), (self.errors,), (deflated,), (its_errors,) = saved["known"].blocks(self._space)
        (self.final, self.sampled), self._deflated = flags.astype(bool), (deflated, its_errors)
        self.prober.drawn = saved["drawn"]
        self.prober.basis, *self._images = saved["deflation"].blocks(self._space)
        if saved["regression"]:
            self._regression = _Regression(len(self.part), self._size)
            self._regression.restore(saved["regression"], self._space)
        self.results[1:1] = map(_without_effort, saved["results"])
        self._learn_from_probes()

    def _commit(self) -> None:
        self._piece.commit(self._saved)

    @contextmanager
    def resumable(self) -> Iterator[None]:
        """Take what the checkpoint knows of the entries, and let it keep what is learned inside."""
        key = "diagonal", self._adjoint, self._risk, self.prober.seed
        with self._state.piece(lambda: key, self._targets) as self._piece:
            if self._piece.saved:
                self._restore(self._piece.saved)
            yield
            self._piece.keep(self._saved)

    def how_many(self, these: np.ndarray) -> int:
        """Count the true entries of a mask over all ranks."""
        return int(self.comm.sum(np.count_nonzero(these)))

    @property
    def vector_cost(self) -> float:
        """The seconds of a run on one more vector."""
        return CHECKS + 2 * self._costs.stacked(self._steps)

    def forecast(self, vectors: float) -> Forecast:
        """Return the forecast of a method that would run on so many more vectors."""
        return Forecast(vectors * self.vector_cost, self.vectors * self.vector_cost or None)

    @property
    def out_of_steps(self) -> bool:
        """Whether the last run that fell short did so for lack of steps, as further ones would."""
        failed = last_failure(self.results)
        return failed is not None and failed.reason == Reason.MAX_STEPS

    def _run(self, block: Block, tol: float, atol: float, quadratic: bool) -> tuple[Block, np.ndarray]:
        """Return F times each vector of the block, or else its ``quadratic`` form, and the error bounds."""
        result = self.workspace.of_hermitian(
            Request([self._h], (), block.T, tol, atol, self._adjoint, quadratic=quadratic)
        )
        self.results.append(replace(result, y=None))
        self._allow_complex(result)
        self.vectors, self._steps = self.vectors + len(block), result.steps
        return result.y.T, np.array([entry.absolute_bound for entry in result.results])

    def _allow_complex(self, result: Result) -> None:
        """Make the entries complex if h is complex anywhere on the spectrum, whatever it is at 0."""
        z = np.linspace(*result.interval, _TRIED) ** (1 if result.eigen else 2)
        if np.iscomplexobj(result.y) and np.iscomplexobj(self.comm.once(self._h, z)):
            self.values = self.values.astype(complex)

    def learn(self, values: np.ndarray, errors: np.ndarray, sampled: bool = False) -> None:
        """Keep for each entry the old or the new value, whichever has less error. This is not collective."""
        # Where neither value has a bound, a guess is still better than 0.
        unknown = np.isinf(self.errors) & np.isinf(errors) & np.isfinite(values)
        better = (errors < self.errors) | unknown
        self.values[better] = (values if np.iscomplexobj(self.values) else values.real)[better]
        self.errors[better], self.sampled[better] = errors[better], sampled

    def by_unit_vectors(self, indices: np.ndarray, tol: float, atol: float) -> None:
        """Learn the entries with these indices from their unit vectors. All ranks pass the same ones."""
        for first in range(0, len(indices), self._at_once):
            some = indices[first : first + self._at_once]
            forms, bounds = self._run(units(self.part, some), tol, atol, quadratic=True)
            own = (self.part.start <= some) & (some < self.part.stop)
            values, errors = self.values.astype(forms.dtype), self.errors.copy()
            at = some[own] - self.part.start
            values[at], errors[at], self.final[at] = forms[own, 0], bounds[own], True
            self.learn(values, errors)
            self._commit()
            self.workspace.context.between_steps()

    # Probes

    @property
    def count(self) -> int:
        """The number of probes since the last deflation."""
        return self._regression.count if self._regression else 0

    @property
    def may_deflate(self) -> bool:
        """Whether any images of probes have been kept for ``deflate``."""
        return bool(self._images)

    def _shifted(self, block: Block, wanted: float) -> tuple[Block, np.ndarray]:
        """Return (F − shift) times the block, and the error bound of each vector.

        ``wanted`` is the error to aim at in the entries. It is relative in the first call, when the size of F
        is unknown, and absolute afterwards.
        """
        length = math.sqrt(self.order)
        with self.workspace.context.all_or_nothing():
            if self._size:
                atol = max(_KRYLOV * wanted, _FINEST * length * self._size)
                y, errors = self._run(block, min(atol / self._size, _KRYLOV), atol, quadratic=False)
            else:
                y, errors = self._run(block, max(_KRYLOV * wanted / length, _FINEST * length), 0.0, False)
                self._size = float(normalized(self.comm, y)[1].max()) or TINY
        return y - self._shift * block, errors

    def sample(self, count: int, wanted: float) -> None:
        """Take ``count`` more probes, and learn from all since the last deflation.

        ``wanted`` is the error to aim at in the entries: relative for the first probes, and absolute
        afterwards.
        """
        try:
            self._take_probes(count, wanted)
        finally:  # At the time limit, the probes so far still count.
            self._learn_from_probes()
        self._commit()

    def _take_probes(self, count: int, wanted: float) -> None:
        for first in range(0, count, self._at_once):
            z = self.prober.draw(min(count - first, self._at_once))
            y, errors = self._shifted(self.prober.deflated(z), wanted)
            if (room := self._room - len(self.prober.basis) - sum(map(len, self._images))) > 0:
                self._images.append(y[:room])
            self._regression = self._regression or _Regression(len(self.part), self._size)
            self._regression.add(z, y if np.iscomplexobj(self.values) else y.real, errors)
            self._commit()

    def _learn_from_probes(self) -> None:
        if self._regression is None or self.count == self._looked_at:
            return
        self._looked_at = self.count
        self._looks += 1  # The shares 1/(k(k + 1)) of the risk add up to 1.
        values, errors = self._regression.estimates(
            self._risk / (self._looks * (self._looks + 1) * self.order)
        )
        self.learn(values + self._deflated[0] + self._shift, errors + self._deflated[1], sampled=True)

    def deflate(self, wanted: float) -> None:
        """Deflate the range of the kept images. If that adds any vector, the probes begin afresh."""
        images, self._images = np.vstack(self._images), []
        # If most entries are nearer to h(0) than to 0, only F − h(0) is sampled from now on.
        if not len(self.prober.basis) and np.isfinite(self._at_zero):
            nearer = np.abs(self.values - self._at_zero) < np.abs(self.values)
            self._shift = self._at_zero * (2 * self.comm.sum(np.count_nonzero(nearer)) > self.order)
            again = Prober(self.comm, self.part, images.dtype, self.prober.seed)
            images = images - self._shift * again.draw(len(images))
        new = self.prober.extend(images)
        for first in range(0, len(new), self._at_once):
            block = new[first : first + self._at_once]
            y, errors = self._shifted(block, wanted)
            errors += ROUNDING * largest(self.comm, y)
            known = (y * block.conj()).sum(axis=0), errors @ np.abs(block)
            self._deflated = self._deflated[0] + known[0], self._deflated[1] + known[1]
        if len(new):
            self._regression, self._looked_at = None, 0
        self._commit()

    # All at once

    def _on_the_operator(self, compute: Computation) -> Result:
        """Call ``compute`` on the operator and the target that the workspace chooses for h."""
        request = Request([self._h], (), np.empty(0), 0.0, 0.0, self._adjoint, method=compute)
        result = self.workspace.of_hermitian(request)
        self.results.append(replace(result, y=None))
        return result

    def _look_at_the_operator(
        self, state: OperatorState, targets: Sequence[Target], request: Request
    ) -> Rows:
        """Take the cost model from the operator that the runs will be on, and compute nothing."""
        self._state, self._targets = state, targets
        self._costs, self._dense_costs = (
            state.costs,
            DenseSpectrum(state).costs() if state.spectrum.top else {},
        )
        return [
            [_column(state, targets[0], np.zeros(len(state.T.rows if targets[0].power else state.T.columns)))]
        ]

    @property
    def operator(self) -> tuple[OperatorState, Target]:
        """The operator that the runs are on, and the target for h."""
        return self._state, self._targets[0]

    @property
    def dense_cost(self) -> float:
        """The cost of the cheapest dense method that has not been taken yet."""
        return _WITH_VECTORS * min(self._dense_costs.values(), default=math.inf)

    def by_dense_method(self) -> None:
        """Learn all entries by the cheapest dense method that has not been taken yet."""
        way = min(self._dense_costs, key=self._dense_costs.__getitem__)
        del self._dense_costs[way]

        self.learn_from(lambda state, target: DenseSpectrum(state).diagonal(way, target))

    def learn_from(self, find: Callable[[OperatorState, Target], tuple[np.ndarray, np.ndarray]]) -> None:
        """Learn all entries from a function that gives them and their errors, in the order of T."""

        def compute(state: OperatorState, targets: Sequence[Target], request: Request) -> Rows:
            (target,), options = targets, state.options
            with state.T.stopwatch("counts"):
                values, errors = find(state, target)
            smallest = -float(self.comm.max(-np.abs(values).min(initial=math.inf)))
            errors = errors + underflow(state, self._h, smallest, not options.eigen)
            allowed = max(options.tol * smallest, options.atol)
            note = self.comm.once(counted_as_zero, Answer(target, 0, 0.0), state.spectrum, allowed)
            return [[_column(state, target, y, note) for y in (values, errors)]]

        result = self._on_the_operator(compute)
        self._allow_complex(result)
        self.learn(result.y[:, 0], result.y[:, 1].real)
        self._commit()


def _without_effort(result: Result) -> Result:
    """Return a result from a checkpoint as one that has cost this run nothing."""
    counts, seconds = dict.fromkeys(result.counts, 0), dict.fromkeys(result.seconds_by_action, 0.0)
    return replace(result, plan=(), factorizations=0, counts=counts, seconds=0.0, seconds_by_action=seconds)


def _column(state: OperatorState, target: Target, y: np.ndarray, note: str = "") -> Column:
    """Return a column that only carries y back to the user's order of entries."""
    entry = Entry(target.name, 0, True, Reason.INVARIANT, 0, 0.0, 0.0, (), LowerEnd.NOT_NEEDED, ())
    return Column(y, entry, Answer(target, 0, 0.0), state, note)
