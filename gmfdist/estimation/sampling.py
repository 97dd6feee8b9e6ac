"""Traces from random probes, in stages. Methods are collective unless they say otherwise.

A few steps on a few probes show roughly how f is spread. Each stage uses what has been seen to cut the
variance. It then takes fresh probes and its own share of the risk, so that this choice cannot bias it. A
stage either subtracts a multiple of M, whose trace is known, or deflates the range of f(M) times random
vectors (a sketch), as XTrace does. Before the first stage, any outlying eigenvalues are taken out of M.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.estimation import outliers
from gmfdist.estimation.exact import Sum
from gmfdist.estimation.forms import FormBatch, Forms
from gmfdist.estimation.goal import DEFLATION_SHARE, FIRST_PROBES, Goal
from gmfdist.estimation.interval import Tally, best_lambda, probes_needed
from gmfdist.estimation.parts import Outlook, Part, joined, middle
from gmfdist.estimation.vectors import Prober
from gmfdist.krylov.projection import NOISE
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS, ROUNDING, TINY
from gmfdist.parallel.records import Record, VectorBlocks, attributes, set_attributes
from gmfdist.parallel.space import units
from gmfdist.parallel.sums import DRIFT
from gmfdist.planning import rates
from gmfdist.result import Reason
from gmfdist.spectrum.values import Values

# These only tune speed, and were set on ``make bench-traces`` and ``make sweep-traces``.
_FIRST_ENTRIES = 1 << 14  # The probes of a first look have at most so many entries in all.
_FIRST_RISK = 0.6  # Each stage takes this share of the risk that is left.
# The runs of a stage get these shares of the allowed error: as a rule, after a sketch, and at most.
_KRYLOV, _KRYLOV_DEFLATED, _KRYLOV_MOST = 0.25, 0.1, 0.4
_KRYLOV_ALONE = 0.7  # Runs on unit vectors get this share of the allowed error.
_UNDERRATED = 1.3  # A first look underrates the standard deviation by about this factor.
# This share of an error is too little to matter. It sets the tolerance of a sketch and the largest λ.
_ROUGHEST = 0.1
# A round takes at most _GROWTH times the probes so far, or _LEAST_ROUND if that is more. A forecast of the
# probes is raised by the factor _SPARE.
_GROWTH, _LEAST_ROUND, _SPARE = 8, 32, 1.08
_KEPT = 64  # The nodes of so many batches are kept for the forecasts.
# A sketch has at least so many vectors, and each is expected to deflate so many outlying eigenvalues.
_LEAST_SKETCH, _CAUGHT = 4, 0.5
_WORTH_IT = 0.7  # A new stage must cost at most this share of the cost of going on.
_MOST_PLAIN = 3  # Only the first so many stages may do without a sketch.
# So many outliers are sought for each planned probe, and each needs memory for so many vectors.
_OUTLIERS_A_PROBE = 3
_CONFIRMED = 128  # No forecast makes a stage give up its goal before so many probes.


class SamplingPlan(NamedTuple):
    """How sampling would go on, and what that would cost in seconds."""

    cost: float
    probes: float
    """The number of probes that the stage would take in all."""
    sketch: int | None = None
    """The number of vectors that a new stage adds to the basis, or None if the present stage goes on."""


class Sampler:
    """Estimates the sums of some targets from probes that they share."""

    _SAVED = "stage", "count", "spent", "_share", "_planned", "_sought", "_round"

    def __init__(
        self, forms: Forms, targets: Sequence[Target], goal: Goal, commit: Callable[[], None]
    ) -> None:
        """Prepare to sample. The interval of each target may fail with the whole of ``goal.risk``.

        ``commit`` is called within a round whenever what ``saved`` returns is consistent.
        """
        self.forms, self.goal, self.T, self._commit = forms, goal, forms.state.T, commit
        self.prober = Prober(self.T.comm, self.T.columns, self.T.dtype, goal.seed)
        self.stage, self.count, self.spent = 0, 0, 0.0  # ``count`` is the number of probes in this stage.
        self._complex, self._share, self._planned = self.T.dtype.kind == "c", _KRYLOV, 0.0
        self._sought = False  # whether outliers have been sought
        self._round = 0  # the probes that the present round has yet to take
        self._sure = dict.fromkeys(targets, 0.0)  # These are sizes that the sums reach, surely or probably.
        self._first = min(max(_FIRST_ENTRIES // self.T.shape[1], 1), FIRST_PROBES)
        kinds = {target: (False, True)[: 1 + np.iscomplexobj(target.sample.values)] for target in targets}
        self._parts = [Part(target, imaginary) for target in targets for imaginary in kinds[target]]

    def saved(self) -> Record:
        """Return the state of the sampling, for a checkpoint."""
        every, found = list(self._sure), self.forms.outliers
        return attributes(self, self._SAVED) | {
            "drawn": self.prober.drawn,
            "basis": VectorBlocks(self.T.column_space, [self.prober.basis]),
            "outliers": found and found.values,
            "sure": list(self._sure.values()),
            "targets": [every.index(target) for target in self.targets],
            "parts": [part.saved() for part in self._parts],
        }

    def restore(self, saved: Record) -> None:
        """Make a new sampler go on from what ``saved`` returned."""
        set_attributes(self, self._SAVED, saved)
        every, prober, values = list(self._sure), self.prober, saved["outliers"]
        self._sure = dict(zip(every, saved["sure"], strict=True))
        prober.drawn, prober.basis = saved["drawn"], saved["basis"].block(self.T.column_space)
        self.forms.outliers = (
            None if values is None else outliers.Outliers(values, prober.basis[: len(values)])
        )
        self.keep([every[i] for i in saved["targets"]])
        for part, own in zip(self._parts, saved["parts"], strict=True):
            part.restore(own)

    # The methods from here to ``_beyond`` are not collective.

    @property
    def targets(self) -> list[Target]:
        return list(dict.fromkeys(part.target for part in self._parts))

    @property
    def looked(self) -> bool:
        """Whether the first look at the spectrum has been taken."""
        return bool(self._parts[0].seen)

    @property
    def out_of_steps(self) -> bool:
        """Whether, for every target, the last run that fell short did so for lack of steps."""
        failed = [self.forms.failures.get(target) for target in self.targets]
        return all(entry and entry.reason == Reason.MAX_STEPS for entry in failed)

    def keep(self, targets: Sequence[Target]) -> None:
        """Drop all targets but these."""
        self._parts = [part for part in self._parts if part.target in targets]

    def sum(self, target: Target, count: float | None = None) -> Sum:
        """Return the target's sum from this stage, or what it would be after ``count`` probes."""
        return middle([part.ends(count) for part in self._own(target)])

    def _own(self, target: Target) -> list[Part]:
        return [part for part in self._parts if part.target is target]

    @property
    def _dimension(self) -> int:
        return self.T.shape[1] - len(self.prober.basis)

    @property
    def _sketched(self) -> int:
        return len(self.prober.basis) - (len(self.forms.outliers.values) if self.forms.outliers else 0)

    @property
    def _room(self) -> float:
        """The number of further basis vectors that fit in memory."""
        costs = self.forms.state.costs
        fitting = costs.basis_memory / (costs.itemsize * costs.local[1])
        return DEFLATION_SHARE * fitting - len(self.prober.basis)

    def _risk(self, target: Target, stage: int) -> float:
        return self.goal.risk * _FIRST_RISK * (1 - _FIRST_RISK) ** (stage - 1) / len(self._own(target))

    def _allowed(self, target: Target) -> float:
        """Return the error that the goal allows, if the target's sum turns out as it now seems."""
        size = abs(joined([part.estimate(self._dimension) for part in self._own(target)]))
        if self.count and (found := self.sum(target)).error < math.inf:
            size = float(np.clip(size, abs(found.value) - found.error, abs(found.value) + found.error))
        return float(self.goal.allowed(size)) if size < math.inf else 0.0

    def _needed(self, target: Target, allowed: float) -> float:
        """Return how many probes this stage needs in all to bring the target's error down to ``allowed``."""
        if self.sum(target, math.inf).error >= allowed:
            return math.inf
        low, high = 0.0, -math.log(EPS)
        while high - low > math.log(_SPARE) / 2:
            half = (low + high) / 2
            low, high = (low, half) if self.sum(target, math.exp(half)).error <= allowed else (half, high)
        return math.exp(high)

    def _afresh(self, sketch: int) -> list[tuple[Outlook, float]]:
        """Return each part's outlook in a new stage with this sketch, and the probes that it would need."""
        plain, found = self.forms.state.M.explicit and not sketch and not self._sketched, []
        allowed = {t: (1 - _KRYLOV) * self._allowed(t) / math.sqrt(len(self._own(t))) for t in self.targets}
        for part in self._parts:
            outlook = part.outlook(self._dimension, _CAUGHT * sketch, plain)
            deviation = outlook.deviation * _UNDERRATED ** (not self.stage)
            risk = self._risk(part.target, self.stage + 1)
            samples = probes_needed(deviation, self._dimension, allowed[part.target], risk)
            found.append((outlook, samples / (1 + self._complex)))
        return found

    def _cost(self, probes: float, sketch: int) -> float:
        basis, forms = len(self.prober.basis) + sketch, self.forms
        each = forms.cost + rates.STREAM * basis * forms.state.costs.local[1]
        return forms.opening + (max(probes, 1) + basis * bool(sketch)) * each + sketch * forms.vector_cost

    def _sketches(self) -> list[int]:
        """Return the sizes of sketch that a new stage could have, where 0 stands for none."""
        held = self._sketched
        most = min(
            self._room,
            self._dimension / 2,
            (self.goal.most_probes - self.prober.drawn) / 2,
            _GROWTH * max(held, _LEAST_ROUND) if self.stage else _LEAST_SKETCH,
        )
        sizes = [_LEAST_SKETCH << k for k in range(int(math.log2(max(2 * most / _LEAST_SKETCH, 1))))]
        return [0] * (self.stage < _MOST_PLAIN) + [size for size in sizes if size >= held / 2]

    def _plan(self) -> SamplingPlan:
        if not self.looked:
            return SamplingPlan(self._cost(self._first, 0), self._first)
        going_on = SamplingPlan(math.inf, math.inf)
        if self.count:
            probes = max(self.count + 1, *(self._needed(t, self._allowed(t)) for t in self.targets))
            going_on = SamplingPlan(self._cost(probes - self.count, 0), probes)
        elif self.stage:
            return SamplingPlan(self._cost(self._planned, 0), self._planned)
        plans = []
        for sketch in self._sketches():
            probes = max(FIRST_PROBES * bool(sketch), *(needed for _, needed in self._afresh(sketch)))
            plans.append(SamplingPlan(self._cost(probes, sketch), probes, sketch))
        best = min(plans, key=lambda plan: plan.cost, default=going_on)
        return best if best.cost <= _WORTH_IT * going_on.cost else going_on

    def _beyond(self, left: int) -> bool:
        """Return whether ``left`` more probes are too few for every target, even if its sum is large."""
        sums = [(target, self.sum(target)) for target in self.targets]
        kindest = (self._needed(t, self.goal.allowed(abs(each.value) + each.error)) for t, each in sums)
        return min(kindest) > self.count + left

    # The methods from here on are collective.

    def plan(self) -> SamplingPlan:
        """Return the plan to go on with this stage, or to begin a new one if that is clearly cheaper."""
        return self.T.comm.once(self._plan)

    def hopeless(self, plan: SamplingPlan) -> bool:
        """Return whether the probes that are left cannot meet the goal, however the sums turn out."""
        left, failed = self.goal.most_probes - self.prober.drawn, self.forms.failures
        if not self.count:
            return False
        stagnated = all(target in failed for target in self.targets) and plan.sketch != 0 and self.stage > 1
        if left <= 0 or stagnated or self.out_of_steps:
            return True
        return self.count >= _CONFIRMED and not plan.sketch and self.T.comm.once(self._beyond, left)

    def _batches(
        self, block: Block, share: float, weight: int, allowance: float
    ) -> list[list[FormBatch]] | None:
        """Return the batches of the block for each part, or None if the work was given up.

        Together, ``weight`` vectors like these of norm 1 may have the given ``share`` of the allowed error.
        """
        targets = self.targets
        atol = min(float(self.goal.allowed(self._sure[target])) for target in targets) / weight
        found = self.forms.sums(block, targets, share * self.goal.tol, share * atol, allowance)
        self.spent += len(block) * self.forms.cost
        return found and [found[targets.index(part.target)] for part in self._parts]

    def _enclosures(self, vectors: Block | range, share: float) -> np.ndarray:
        """Return for each part an interval for the sum of the quadratic forms of these vectors.

        A range stands for the unit vectors with those indices.
        """
        total, first = np.zeros((len(self._parts), 2)), 0

        def key() -> object:
            which = [] if isinstance(vectors, range) else VectorBlocks(self.T.column_space, [vectors]).hash()
            return "enclosures", len(vectors), which, f"{share:.3g}"

        def so_far() -> Record:
            return {"total": total, "first": first, "forms": self.forms.saved()}

        with self.forms.state.piece(key, self.targets) as piece:
            if saved := piece.saved:
                total, first = saved["total"], saved["first"]
                self.forms.restore(saved["forms"])
            while first < len(vectors):
                some = vectors[first : first + self.forms.at_once]
                block = units(self.T.columns, some) if isinstance(some, range) else some
                if found := self._batches(block, share, len(vectors), math.inf):
                    total = total + self.T.comm.once(list, map(Part.enclosure, self._parts, found))
                    first += len(block)
                piece.commit(so_far)
            piece.keep(so_far)
        return total

    def by_unit_vectors(self) -> list[Sum | None]:
        """Return each target's sum from the quadratic forms of all unit vectors.

        If the terms cancel, a second pass is made with the tolerance that the first has shown to be needed.
        """
        n, share, sums = self.T.shape[1], _KRYLOV_ALONE, []
        self.forms.outliers = None
        self.forms.state.note("unit vectors", count=n)
        for _ in range(2):
            ends = dict(zip(map(id, self._parts), self._enclosures(range(n), share), strict=True))
            sums = [middle([ends[id(part)] for part in self._own(target)]) for target in self.targets]
            excess = max(found.error / max(self.goal.allowed(abs(found.value)), TINY) for found in sums)
            if not 1 < excess < 1 / max(self.goal.tol, EPS) or self.forms.failures:
                break
            share *= _KRYLOV / excess
        return list(sums)

    def _look(self) -> None:
        """Take a few steps on a few probes, for the forecasts alone."""
        block = self.prober.deflated(self.prober.uncounted(self._first))
        found = self.forms.glance(block.astype(self.T.dtype), self.targets)
        for part in self._parts:
            part.seen = [found[self.targets.index(part.target)]]

    def _without_outliers(self, plan: SamplingPlan) -> bool:
        """Take the outliers out of M, and return whether any were found.

        They are sought only if there seem to be some, and the runs ahead are many enough to repay the search.
        """
        state, n, self._sought = self.forms.state, self.T.shape[1], True
        most = min(_OUTLIERS_A_PROBE * max(plan.probes, 1), self._room / _OUTLIERS_A_PROBE)
        count = int(min(self.T.comm.once(outliers.how_many, self._parts[0].seen[0].rule, n), most))
        if not (count and self.forms.pooled and (found := outliers.find(state, count))):
            return False
        self.forms.outliers, self.prober.basis = found, found.vectors
        rounding = state.spectrum.rounding * state.spectrum.high**2
        error = (NOISE * math.sqrt(len(found.values)) + 1) * rounding
        values = Values.of_spectrum(found.values, error, state.spectrum, squared=True)
        for part in self._parts:
            part.outlying = part.known = self.T.comm.once(part.at, values)
            part.seen = []
        state.note("outliers deflated", count=len(found.values), noun=state.spectrum.axis.noun)
        self._commit()
        self._look()
        return True

    def _neediest(self) -> tuple[int, complex]:
        """Return the index of the part that needs the most probes, and a central value of its target."""
        at = int(np.argmax([needed for _, needed in self._afresh(0)]))
        own = self._own(self._parts[at].target)
        return at, joined([part.outlook(self._dimension, self._dimension / 2, False).mean for part in own])

    def _sketch(self, count: int) -> None:
        """Extend the basis by the images of ``count`` random vectors under the neediest part's function."""
        (at, centre), prober = self.T.comm.once(self._neediest), self.prober
        part, block = self._parts[at], prober.deflated(prober.draw(count, self._complex))
        images = self.forms.images(block, part.target, math.sqrt(self.goal.tol or EPS) * _ROUGHEST)
        images = images - centre * block
        prober.extend(images if self._complex else images.imag if part.imaginary else images.real)
        self.spent += count * self.forms.vector_cost
        self.forms.state.note("range deflated")

    def _take_off(self) -> None:
        """Compute for each part what the stage need not sample: the outliers, and the sketch or the slope."""
        T, slopes = self.T, np.array([part.slope for part in self._parts])
        known = np.array([part.outlying for part in self._parts])
        if self._sketched:
            known += self._enclosures(self.prober.basis[-self._sketched :], _KRYLOV)
        elif slopes.any():
            whole = float(T.comm.sum(self.forms.state.M.diagonal().sum()))
            rest = whole - (self.forms.outliers.values.sum() if self.forms.outliers else 0)
            rounding = ROUNDING * (math.log2(2 * T.shape[1]) + NOISE * len(self.prober.basis))
            rounding += DRIFT * T.longest
            known += (slopes * rest)[:, None] + np.outer(np.abs(slopes * whole) * rounding, [-1, 1])
        for part, ends in zip(self._parts, known, strict=True):
            part.known = ends
        for target in (target for target in self.targets if not self._sure[target]):
            deflated = [part.known if self._sketched else part.outlying for part in self._own(target)]
            self._sure[target] = abs(middle(deflated).value)

    def _begin(self, plan: SamplingPlan) -> None:
        """Begin the new stage that the plan describes."""
        fresh = self.T.comm.once(self._afresh, plan.sketch)
        allowed = self.T.comm.once(lambda: [self._allowed(part.target) for part in self._parts])
        if plan.sketch:
            self._sketch(plan.sketch)
        self.stage, self.count, self._planned = self.stage + 1, 0, plan.probes
        # Rounding the number of probes up may leave more of the error to the runs.
        spare = 1 - (1 - _KRYLOV) * math.sqrt(plan.probes / math.ceil(max(plan.probes, 1)))
        self._share = _KRYLOV_DEFLATED if self._sketched else min(spare, _KRYLOV_MOST)
        parts, probes = 1 + self._complex, min(plan.probes, self.goal.most_probes - self.prober.drawn)
        for part, ((slope, mean, deviation), _), most in zip(self._parts, fresh, allowed, strict=True):
            samples, risk = parts * max(probes, 1), self._risk(part.target, self.stage)
            # A smaller deviation than would use a part of the error allowed is not worth the λ for it.
            least = _ROUGHEST * most / math.sqrt(probes_needed(1, self._dimension, 1, risk) / samples)
            guess = best_lambda(max(deviation, least), self._dimension, samples, risk)
            part.slope, part.tally = slope, Tally(self._dimension, parts, risk, guess, mean)
        self._take_off()

    def _begin_a_round(self, plan: SamplingPlan) -> int:
        """Begin a new stage if the plan has one, and return how many probes to take before the next plan."""
        if plan.sketch is not None:
            self._begin(plan)
        wanted = _SPARE ** bool(self.count) * plan.probes - self.count
        most = max(_GROWTH * self.prober.drawn, _LEAST_ROUND) if self.forms.answers else self._first
        return max(math.ceil(min(wanted, most, self.goal.most_probes - self.prober.drawn)), 1)

    def advance(self, plan: SamplingPlan, allowance: float) -> None:
        """Take the first look, or take out the outliers, or else take one round of probes by the plan.

        A run is given up if it would cost more seconds than the ``allowance``.
        """
        if not self.looked:
            return self._look()
        if not self._sought and self._without_outliers(plan):
            return None
        self._round = self._round or self._begin_a_round(plan)  # A checkpoint may have left one unfinished.
        while left := self._round:
            self._commit()
            taken = self._take(math.ceil(left / math.ceil(left / self.forms.at_once)), allowance)
            self._round = left - taken if taken and not self.out_of_steps else 0
        for target in self.targets if self.count else ():
            found = self.T.comm.once(self.sum, target)
            self._sure[target] = max(self._sure[target], abs(found.value) - found.error)
        return None

    def _take(self, count: int, allowance: float) -> int:
        """Run ``count`` probes and tally them. Return that count, or 0 if the work was given up."""
        block = self.prober.deflated(self.prober.draw(count, self._complex))
        if not (found := self._batches(block, self._share, self._dimension, allowance)):
            # The same probes are drawn again, since skipping them would bias the sample.
            self.prober.drawn -= count
            return 0
        state = self.forms.state
        spectrum, sloped = state.spectrum, any(part.slope for part in self._parts)
        if sloped:
            state.note("control variate", M=state.M.name)
        with self.T.stopwatch("bound"):
            for part, batches in zip(self._parts, found, strict=True):
                assert part.tally is not None
                probes = [part.probes(batch, 2 * spectrum.rounding * spectrum.high**2) for batch in batches]
                part.tally = self.T.comm.once(part.tally.with_more, probes)
                part.seen = (part.seen * bool(self.count) + batches)[:_KEPT]
        self.count += count
        return count
