"""Polynomial Krylov methods: short recurrences, and bases with full orthogonalisation.

They need no set-up, so a task begins with them. Their Ritz values show κ, on which all forecasts rest. For an
f that is singular at 0 they take about κ log(1/tol) steps.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from gmfdist.krylov.bidiagonal import Bidiagonal
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.rational import RationalGolubKahan
from gmfdist.methods import storage
from gmfdist.methods.run import Review, Run
from gmfdist.methods.task import FIRST_STEPS, LOW_DEGREE, KrylovMethod, Task, no_basis_fits
from gmfdist.parallel.memory import LONG_BYTES, give_back
from gmfdist.planning import rates
from gmfdist.planning.costs import polynomial_steps
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import LAST_RESORT, Forecast
from gmfdist.poles.sequences import Polynomial

# These only tune speed, and were set on the grids of ``make bench`` and on the sweep.
_TINY_DEGREE = 40  # If a polynomial of this degree serves f, assembling AᴴA for Lanczos cannot pay.
_EXPENSIVE_PRODUCT = 2e-3  # Beside a product that takes so many seconds, a check costs little.
_SLOWDOWN = 3  # The steps that remain are at most this many times what the present rate says.
_ONE_CHECK = 0.25  # The last check of a run takes this share of the time of all.
_CHEAP_CHECK = 0.02  # A check of up to so many seconds is not worth putting off.
_FAIR_TRIAL = 0.25  # By this share of the step limit, a few outlying singular values have been dealt with.
_MOST_ORTHOGONAL = 3000  # An orthogonal basis has at most so many vectors, unless the user says otherwise.
_WORTH_ORTHOGONALISING = 400  # A run of so many steps is worth repeating with one.
_COMPLETE_FLOPS = 1e11  # A complete basis may take m n² up to this.
_ORTHOGONAL_BYTES = 48  # An entry of an orthogonal basis takes so many, with its copies.


class _PolynomialSteps(KrylovMethod):
    """What the polynomial methods share: their forecast of the steps, and a first run on one vector."""

    remembered = (*KrylovMethod.remembered, "_cut_short", "_finished", "_scouting", "_scouted", "_shown")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._cut_short = 0.0
        """The steps that the run would need, if it plainly lacks them."""
        self._finished = False
        """Whether another run could do no better than the last."""
        self._scouting = self._scouted = False
        self._shown = 0.0, 0.0
        """The κ and the steps that earlier runs have shown. The first steps of a new run see less."""

    @abstractmethod
    def _cost(self, steps: float) -> float:
        """Return the cost of a run of so many steps, on all the vectors to plan for."""

    def _steps_from_the_start(self) -> float:
        """Return the steps of a new run, by what all the runs so far have shown."""
        task = self.task
        if task.kappa is None or (task.steps is not None and task.kappa <= 2 * task.polynomial_kappa):
            return task.steps or min(task.traits.degree, FIRST_STEPS)
        return max(min(polynomial_steps(task.kappa, task.aim), task.traits.degree), task.steps or 0)

    def _begin(self) -> Sequence[int]:
        """Prepare a new run, and return its start vectors. One alone shows if poles are cheaper for many."""
        if self.resuming:
            return list(self.resuming["run"]["columns"])
        task, unmet = self.task, self.task.unmet()
        self._shown = (task.kappa or 0.0, task.steps) if task.steps else (0.0, 0.0)
        in_doubt = task.may_take_poles and task.traits.smooth and task.traits.degree > LOW_DEGREE
        self._scouting = in_doubt and len(task.start) > 2 and task.steps is None and not self._scouted
        self._scouted = True
        return unmet[:1] if self._scouting else unmet

    def _poles(self) -> Polynomial:
        return Polynomial(
            self.task.traits.degree <= LOW_DEGREE and self.state.costs.product > _EXPENSIVE_PRODUCT
        )

    def learn(self, run: Run, review: Review) -> None:
        task, step, remaining = self.task, run.recurrence.size, review.convergence.remaining
        task.kappa = task.polynomial_kappa = max(task.kappa_from(review), self._shown[0])
        steps = task.steps_for_features() or polynomial_steps(task.kappa, task.aim)
        if not task.traits.compressible and task.traits.degree < math.inf:
            steps = max(steps, step + remaining)  # κ says nothing of the steps of such an f.
        steps = min(steps, task.traits.degree, task.steps_for_outliers, step + _SLOWDOWN * remaining)
        task.steps = max(steps, step + min(remaining, step), self._shown[1])
        self._cut_short = self._steps_beyond_the_limit(run, review)

    def _steps_beyond_the_limit(self, run: Run, review: Review) -> float:
        """Return the steps that an expensive run would need, once it is plain that it lacks them; or else 0.

        Unlike the forecast, this takes κ from the Ritz values as they are. The first may be a null vector's.
        """
        state, limit, sigma = self.state, run.subspace.limit, review.sigma
        late = state.impatient and run.recurrence.size >= _FAIR_TRIAL * limit and len(sigma) > 1
        if not late or review.bound < 1 or min(self.task.traits.degree, state.costs.shape[1]) <= limit:
            return 0.0
        steps = polynomial_steps(state.spectrum.high / max(sigma[0], sigma[1] / 2), self.task.aim)
        return steps if steps > limit else 0.0

    def forecast_rest(self, run: Run, review: Review) -> Forecast:
        if self._cut_short:  # It is about to give up, so no other method has to wait.
            return Forecast(math.inf, spent=math.inf)
        steps, spent = self.task.steps or 0.0, self._cost(run.recurrence.size)
        return Forecast(self._cost(steps) - spent if steps <= run.subspace.limit else math.inf, spent)

    def adapt(self, run: Run, review: Review, rival: Forecast | None) -> None:
        if self._cut_short:
            self.state.note("cut short", steps=self._cut_short)
            run.monitor.expect(self._cut_short)
            run.check_for_the_last_time()

    def leave(self) -> None:
        if self.run is not None:
            self._finished = bool(self._cut_short)
            kappa = self.state.spectrum.axis.kappa(self.task.polynomial_kappa)
            self.state.note(
                "polynomial forecast", step=self.run.recurrence.size, kappa=kappa, steps=self.task.steps
            )
        super().leave()


class ShortRecurrence(_PolynomialSteps):
    """Lanczos on M, or Golub-Kahan bidiagonalization of its factor, on which rounding has less effect."""

    name = "polynomial steps"
    remembered = (*_PolynomialSteps.remembered, "_reached", "_running")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._reached = 0
        """The step at which a run was left."""
        self._running = ""
        """The kind of recurrence of the latest run."""
        self._storage = storage.Storage()

    @property
    def _kind(self) -> str:
        """The recurrence to take. Rounding in AᴴA would hide the smallest σ from a probe."""
        task, asked = self.task, self.state.options.recurrence
        short = task.traits.degree <= _TINY_DEGREE and asked != "compressed"
        two_sided = asked == "short" or short or task.is_probe or task.turned or task.stagnated
        return "Golub-Kahan" if task.M.factor and two_sided else "Lanczos"

    def _cost(self, steps: float) -> float:
        state = self.state
        kept = storage.for_lanczos(self.task, len(self.task.start))
        return state.costs.polynomial(steps, state.vectors, *kept)

    def forecast_start(self) -> Forecast | None:
        task, steps = self.task, self._steps_from_the_start()
        in_vain = (
            self._finished
            or task.too_slow_for_polynomials
            or bool({self._kind, "orthogonal"} & task.stagnated)
        )
        if in_vain or task.poles_are_named or self.state.options.recurrence == "full":
            return None
        if task.rounding_in_the_way or (task.kappa and steps > storage.most_polynomial_steps(self.state)):
            return LAST_RESORT
        return Forecast(self._cost(steps))

    def start(self) -> Run:
        self._running = self._running if self.resuming else self._kind
        task, columns, lanczos = self.task, self._begin(), self._running == "Lanczos"
        keeping = storage.for_lanczos if lanczos else storage.plain
        kept = self._storage = keeping(task, len(columns)) if task.forms_vectors else storage.Storage()
        formed = self.state.costs.free_memory > 0
        run = self.new_run(
            partial(Lanczos, task.M, keep=kept.stored, formed=formed, room=kept.compress_from)
            if lanczos
            else partial(Bidiagonal, task.M, keep=kept.stored),
            storage.most_polynomial_steps(self.state),
            event("polynomial again" if self._reached else "Golub-Kahan" if task.stagnated else "polynomial"),
            self._poles(),
            columns,
        )
        run.due = max(run.due, self._reached)  # The checks up to there would show nothing new.
        if kept.compress_from < math.inf and len(columns) * task.start[0].nbytes > LONG_BYTES:
            give_back()  # The basis cannot use the scraps of memory that the set-up has left.
        return run

    def adapt(self, run: Run, review: Review, rival: Forecast | None) -> None:
        """Say what a check costs, and drop a basis of no use before it has touched more memory."""
        size = run.recurrence.size
        seconds = max(_ONE_CHECK * rates.RITZ * size**2 - _CHEAP_CHECK, 0)
        check_cost = seconds / (len(run.waiting) * self.state.costs.stacked(1))
        run.review = review._replace(convergence=replace(review.convergence, check_cost=check_cost))
        may_forget = size > FIRST_STEPS and self.state.options.recurrence != "compressed"
        if may_forget and self._basis_is_of_no_use(run, review, rival):
            run.recurrence.forget()
        super().adapt(run, review, rival)

    def _basis_is_of_no_use(self, run: Run, review: Review, rival: Forecast | None) -> bool:
        """Return whether the basis will not fit, or another method will take over."""
        state, steps = self.state, self.task.steps or 0.0
        stored, compress_from = storage.for_lanczos(self.task, len(self.task.start))
        outdone = (
            rival and not rival.tentative and 2 * rival.remaining < self.forecast_rest(run, review).remaining
        )
        too_long = state.costs.second_pass_is_cheaper(steps, stored, self._storage.compress_from)
        return too_long or bool(outdone and steps > compress_from)

    def leave(self) -> None:
        if self.run is not None:
            self._reached = self.run.recurrence.size
        super().leave()

    def ended(self, run: Run, stagnated: bool) -> None:
        self.task.steps, self._reached = run.recurrence.size, 0
        self.task.polynomial_kappa = self.task.kappa or 0.0
        if self._scouting:
            return
        if stagnated:
            self.task.stagnated.add(self._kind)
        self._finished = not stagnated


class OrthogonalBasis(_PolynomialSteps):
    """Polynomial steps with full orthogonalisation.

    No recurrence is more accurate, and it ends after n steps.
    """

    name = "orthogonal bases"

    @property
    def _may_be_complete(self) -> bool:
        """Whether all n steps are allowed, and within reason."""
        options, costs = self.state.options, self.state.costs
        n, m = sorted(costs.shape)
        fits = _ORTHOGONAL_BYTES * n * sum(costs.local) <= costs.free_memory
        return n <= min(_MOST_ORTHOGONAL, options.max_steps or n) and m * n**2 <= _COMPLETE_FLOPS and fits

    @property
    def _only_orthogonality_is_lacking(self) -> bool:
        """Whether rounding has stopped the best short recurrence after a moderate number of steps."""
        task, costs, steps = self.task, self.state.costs, self.task.steps or 0
        if task.M.factor:  # For any other f, two-sided rational steps are as accurate, and fewer.
            stopped = "Golub-Kahan" in task.stagnated and task.traits.degree <= LOW_DEGREE
        else:
            stopped = "Lanczos" in task.stagnated
        memory = (
            _ORTHOGONAL_BYTES
            * steps
            * len(task.start)
            * (sum(costs.local) if task.M.factor else costs.local[1])
        )
        return stopped and steps <= _WORTH_ORTHOGONALISING and memory <= costs.free_memory

    def _cost(self, steps: float) -> float:
        return self.state.costs.orthogonal(min(steps, *self.state.costs.shape), self.state.vectors)

    def forecast_start(self) -> Forecast | None:
        task, asked = self.task, self.state.options.recurrence
        if self._finished or task.poles_are_named or asked not in ("auto", "full"):
            return None
        if asked == "full" or self._only_orthogonality_is_lacking:
            return Forecast(self._cost(self._steps_from_the_start()))
        if not self._may_be_complete:
            return None
        return LAST_RESORT if task.kappa is None and not task.steps else Forecast(self._cost(math.inf))

    def start(self) -> Run:
        task, state = self.task, self.state
        fitting = task.orthogonal_steps_that_fit(state.costs.free_memory, two_sided=True)
        if fitting < 2:
            raise no_basis_fits()
        reason = "orthogonal" if self._only_orthogonality_is_lacking else "complete basis"
        return self.new_run(
            partial(RationalGolubKahan, task.M, resolvent=None, two_sided=task.M.factor is not None),
            int(min(state.options.max_steps or _MOST_ORTHOGONAL, fitting)),
            event("polynomial" if state.options.recurrence == "full" else reason),
            self._poles(),
            self._begin(),
        )

    def forecast_rest(self, run: Run, review: Review) -> Forecast:
        if not self._may_be_complete:
            return super().forecast_rest(run, review)
        spent = self._cost(run.recurrence.size)
        return Forecast(self._cost(self.task.steps or 0.0) - spent, spent)

    def ended(self, run: Run, stagnated: bool) -> None:
        self._finished, self.task.steps = not self._scouting, self.task.steps or run.recurrence.size
        if stagnated and self._finished:
            self.task.stagnated.add("orthogonal")
            self.task.rounding_in_the_way = True
