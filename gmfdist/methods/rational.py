"""Rational Krylov methods, which are the subject of the paper. Each finite pole costs a set-up.

A few Zolotarev poles in turn bring the steps down from κ to about log κ, for an f that is hard only near 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from gmfdist.errors import InputError
from gmfdist.krylov.rational import RationalGolubKahan
from gmfdist.krylov.rational_lanczos import TwoPassRational
from gmfdist.krylov.recurrence import Recurrence
from gmfdist.krylov.short import ShortGolubKahan
from gmfdist.methods.run import Review, Run
from gmfdist.methods.task import LOW_DEGREE, KrylovMethod, Task, no_basis_fits
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.records import Record
from gmfdist.planning import fill
from gmfdist.planning.context import Action
from gmfdist.planning.costs import USUAL_KAPPA, PolePlan
from gmfdist.planning.plan import Event, event
from gmfdist.planning.scheduler import LAST_RESORT, Forecast
from gmfdist.poles.sequences import MANY, Cyclic, Polynomial
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT

# These only tune speed, and were set on the grids of ``make bench`` and on the sweep.
MOST_STEPS = 400  # A run takes at most so many, unless the user says otherwise,
_MOST_ROUGH = 150  # and so many if f has a kink or oscillates, which poles rarely help.
_USEFUL_STEPS = 40  # If fewer steps fit in memory, two passes are taken.
_ONE_SIDED_ORDER = 5000  # From so many columns on, the left basis is worth doing without.
_OUTLIER = 30  # A lower end this many times below the Ritz values needs no poles.
_BELOW_ALL = 5  # A pole this many times below σmin stands in for 0, and gains over a digit a step.
_GRAM_REACH = 10  # A pole serves singular values this many times below it well enough.
_OWN_POLE_SOLVES = 4  # Each pole of f itself takes about so many solves.
# The accuracy that is asked of shifted solves. Their errors are measured and enter the bound.
_REFINED, _LEAST_REFINED = 1e-7, 100 * EPS  # Two-sided direct solves get this share of tol, down to this.
_UNREFINED = 1e-4  # One-sided direct solves get this.
_PAIRED = 1e-2  # With complex poles, whose factors are less stable, they get this share of tol.
_ITERATED, _COARSEST = 1e-4, 1e-10  # Two-sided iterative solves get this share of tol, up to this.
_RELAXED, _COARSEST_RELAXED = 20, 1e-2  # One-sided ones get tol over this multiple of the bound, up to this.
_FINEST = 1e-14  # No iterative solve is asked for more.


class RationalSteps(KrylovMethod):
    """What the rational methods share: the choice of recurrence, and of the accuracy of its solves.

    The first run is one-sided if that is accurate enough. If it falls short, a two-sided one follows.
    """

    name = "rational poles"
    remembered = (*KrylovMethod.remembered, "accurate", "finished")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.accurate = False
        """Whether runs are two-sided and their solves accurate."""
        self.finished = False

    @property
    def paired(self) -> bool:
        """Whether there may be complex poles."""
        return any(pole.imag for pole in self.state.options.poles.values)

    def one_sided_will_do(self, kappa: float) -> bool:
        """Return whether the cheaper recurrence and rough solves are likely to meet the tolerance."""
        task, state = self.task, self.state
        pays = state.options.recurrence == "auto" and state.M.order > _ONE_SIDED_ORDER and not task.is_probe
        # Without a factor, only the accuracy of iterative solves differs.
        only_way = state.M.factor is None and not (state.solver and state.solver.iterative)
        return only_way or (pays and task.gram_is_accurate(kappa))

    def rational_run(
        self,
        poles: Polynomial,
        reason: Event,
        shift: float = 0.0,
        most: float = math.inf,
        usual: float = MOST_STEPS,
    ) -> Run:
        """Begin a run with the open solver. A short recurrence runs on M + ``shift``.

        It takes at ``most`` so many steps, and no more than the ``usual`` ones unless the user allows that.
        """
        state, task, saved = self.state, self.task, self.resuming
        self.accurate = saved["accurate"] if saved else self.accurate
        two_sided = self.accurate and state.M.factor is not None
        fitting = task.orthogonal_steps_that_fit(self._memory_beside(poles.held), two_sided)
        kind = self._recurrence(fitting)
        if saved and (saved["basis"] == "two-pass" or saved["run"]["recurrence"]["size"] < fitting):
            kind, usual = saved["basis"], max(usual, saved["run"]["limit"])
        else:
            self.resuming = None
        if fitting < 2 and kind != "two-pass":
            raise no_basis_fits()
        assert state.shifts is not None
        builders: dict[str, Callable[..., Recurrence]] = {
            "two-pass": partial(TwoPassRational, state.M, resolvent=state.shifts, shift=shift),
            "short": partial(
                ShortGolubKahan,
                state.M,
                resolvent=state.shifts,
                shift=shift,
                powers={t.power for t in task.targets},
            ),
            "full": partial(RationalGolubKahan, state.M, resolvent=state.shifts, two_sided=two_sided),
        }
        limit = min(state.options.max_steps or usual, most, math.inf if kind == "two-pass" else fitting)
        return self.new_run(builders[kind], int(limit), reason, poles, accuracy=self._accuracy)

    def saved(self) -> Record:
        run, solver = self.run, self.state.solver
        if run is None or solver is None:
            return super().saved()
        held = min(run.poles.held, self.state.costs.capacity(solver))
        return super().saved() | {"basis": run.recurrence.name, "solver": solver.kind, "held": held}

    def poles_still_suit(self) -> bool:
        """They do if they are solved in the same way, and as many of their solvers fit in memory."""
        saved, solver = self.resuming, self.state.solver
        assert saved is not None and solver is not None
        return solver.kind == saved["solver"] and self.state.costs.capacity(solver) >= saved["held"]

    def _memory_beside(self, held: int) -> float:
        """Return the memory that so many poles leave. Weighing the defects may set up one more."""
        costs, solver = self.state.costs, self.state.solver
        assert solver is not None
        turns = min(solver.turns(costs.capacity(solver)), solver.turns(held) + 1)
        return costs.free_memory - turns * solver.memory - solver.shared

    def _recurrence(self, fitting: float) -> str:
        """Return how the basis is kept, if so many steps with full orthogonalisation fit."""
        options, task = self.state.options, self.task
        if task.traits.quadratic:  # Its bound rests on an orthogonal basis.
            return "full"
        asked, paired = "auto" if task.is_probe else options.recurrence, self.paired
        if asked == "auto":
            return "two-pass" if fitting < _USEFUL_STEPS and not paired else "full"
        asked = "two-pass" if asked == "short" and not task.M.factor else asked  # Algorithm 1 needs a factor.
        if asked != "full" and paired:
            raise InputError(f"complex poles need the full recurrence, not {asked!r}")
        return asked

    def _accuracy(self, bound: float) -> float:
        tol = self.task.aim
        if not (self.state.solver and self.state.solver.iterative):
            rough = _PAIRED * tol if self.paired else _UNREFINED
            return max(_REFINED * tol, _LEAST_REFINED) if self.accurate else rough
        if self.accurate:
            return min(max(_ITERATED * tol, _FINEST), _COARSEST)
        # A late basis vector enters y with a small coefficient, so its solve may be rough.
        return min(max(tol / (_RELAXED * min(max(bound, tol), 1)), _FINEST), _COARSEST_RELAXED)

    def ended(self, run: Run, stagnated: bool) -> None:
        if stagnated:
            self.task.stagnated.add("rational")
            self.task.rounding_in_the_way |= self.accurate
        self.finished, self.accurate = self.accurate or not stagnated, True


class ChosenPoles(RationalSteps):
    """Poles of our own choice: those of f itself if it has a few, and then Zolotarev's for the κ seen."""

    remembered = (*RationalSteps.remembered, "_spread")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._spread = False
        """Whether to do without a pole far below the spectrum, which magnifies rounding in the null space."""
        self._planned: PolePlan | None = None
        """The plan that the last run began with."""
        self._least_steps: dict[int, float] = {}

    @property
    def _kappa(self) -> float:
        """The κ to place poles for."""
        spectrum, seen = self.state.spectrum, self.task.kappa or USUAL_KAPPA
        return max(min(spectrum.high / spectrum.lower, _OUTLIER * seen), 2) if spectrum.lower else seen

    def _plan(self, kappa: float, last_resort: bool) -> PolePlan | None:
        state, aim = self.state, self.task.aim
        if state.solver is not None:
            return state.costs.plan(state.solver, kappa, aim, state.vectors)
        return state.costs.cheapest(kappa, aim, state.vectors, last_resort)

    def _steps_for_f(self, kappa: float) -> float:
        """Return the fewest steps that f allows. They are many if it is hard inside the spectrum."""
        task, octave = self.task, round(math.log2(kappa))
        if task.traits.poles or task.f_is_easy:
            return 0.0
        if octave not in self._least_steps:
            low = self.state.spectrum.high / 2**octave
            steps = (target.rational_steps(low, task.aim) for target in task.targets)
            self._least_steps[octave] = self.state.comm.once(lambda: max(steps, default=0.0))
        return self._least_steps[octave]

    def _cost_of_steps(self, plan: PolePlan, steps: float) -> float:
        return self.state.vectors * steps * (plan.step + self.state.costs.orthogonalisation(steps))

    def _cost(self, plan: PolePlan, steps: float) -> tuple[float, float]:
        """Return the cost of the set-ups and that of the steps, with f's own poles if those are cheaper."""
        state, traits, solver = self.state, self.task.traits, plan.solver
        ways = [(plan.set_up, self._cost_of_steps(plan, steps))]
        if turns := solver.turns(len(traits.poles)):
            solves = traits.rounds * (solver.solve + state.costs.orthogonalisation(traits.rounds))
            ways.append(
                (turns * solver.set_up, turns * state.vectors * (solves or _OWN_POLE_SOLVES * solver.solve))
            )
        set_up, stepping = min(ways, key=sum)
        return (0.0 if state.cyclic and state.shifts and state.shifts.ready else set_up), stepping

    def _fill_in_doubt(self, plan: PolePlan | None) -> bool:
        costs = self.state.costs
        doubt = plan is None or fill.is_a_risk(plan.solver, costs) or not costs.fill_is_close
        return self.state.solver is None and fill.can_learn_more(costs, doubt)

    def forecast_start(self) -> Forecast | None:
        task, state = self.task, self.state
        if self.finished or task.poles_are_named or not task.may_take_poles:
            return None
        if task.M.factor and task.traits.degree <= LOW_DEGREE and "orthogonal" in task.stagnated:
            return None  # Poles would add nothing to the accuracy of that run.
        if task.kappa is None:
            return self._as_last_resort(None)
        steps = self._steps_for_f(task.kappa)
        plan = self._plan(task.kappa, last_resort=False)
        if steps > (state.options.max_steps or MOST_STEPS):
            return None if task.rounding_in_the_way else self._as_last_resort(plan)
        hope = math.inf if state.solver else fill.hoped_for(state.costs)
        if plan is None:
            return Forecast(hope, tentative=True) if hope < math.inf else self._as_last_resort(plan)
        set_up, stepping = self._cost(plan, max(plan.steps, steps))
        if self._fill_in_doubt(plan):
            return Forecast(min(set_up + stepping, hope), tentative=True)
        # The cost model was fitted on 2-D grids among others, and predicts their fill closely.
        return Forecast(set_up + stepping, indivisible=set_up, reliable=state.costs.lattice_like)

    def _as_last_resort(self, plan: PolePlan | None) -> Forecast | None:
        if self._fill_in_doubt(plan):
            return LAST_RESORT._replace(tentative=True)
        costs = self.state.costs
        fitting = [each.set_up for each in costs.solvers(last_resort=True) if costs.capacity(each)]
        return LAST_RESORT._replace(indivisible=min(fitting)) if fitting else None

    def refine(self) -> None:
        fill.learn(self.state)

    def start(self) -> Run:
        state, task, kappa = self.state, self.task, self._kappa
        plan = self._plan(kappa, last_resort=True)
        assert plan is not None
        least_steps = self._steps_for_f(kappa)
        self._planned, steps = plan, max(plan.steps, min(least_steps, MOST_STEPS))
        state.context.approve(Action("setup", cost=sum(self._cost(plan, steps))))
        if state.solver is None:
            state.open_solver(plan.solver)
        poles, reason = self._poles(plan, kappa)
        state.cyclic = state.cyclic if task.is_probe else poles
        self.accurate = self.accurate or not self.one_sided_will_do(state.spectrum.high / poles.low)
        rough = not task.traits.smooth and least_steps > _MOST_ROUGH
        return self.rational_run(poles, reason, most=_MOST_ROUGH if rough else math.inf)

    def _poles(self, plan: PolePlan, kappa: float) -> tuple[Cyclic, Event]:
        state, traits, high = self.state, self.task.traits, self.state.spectrum.high
        assert state.shifts is not None
        floor, in_turn = state.shifts.least_root, plan.solver.workers == 1
        cyclic = state.cyclic or Cyclic(plan.poles, plan.infinite, max(high / kappa, floor), high, in_turn)
        near_zero = -(max(cyclic.low / _BELOW_ALL, LEAST_GRAM_ROOT * high) ** 2)
        own = () if self._spread else tuple(pole or near_zero for pole in traits.poles)
        solves, axis = state.describe(plan.solver), state.spectrum.axis
        if 0 < len(own) <= plan.poles + 2 and not any(-(floor**2) < pole.real <= high**2 for pole in own):
            name, listed = "decay poles" if traits.rounds else "own poles", tuple(map(axis.pole, own))
            return cyclic.again(own, traits.rounds), event(name, poles=listed, solves=solves)
        span = axis.values(cyclic.low, high)
        return cyclic.again(()), event(
            "Zolotarev", count=len(cyclic.poles), eigen=axis.eigen, span=span, solves=solves
        )

    def learn(self, run: Run, review: Review) -> None:
        self.task.kappa = max(self.task.kappa or 0.0, self.task.kappa_from(review))

    def forecast_rest(self, run: Run, review: Review) -> Forecast:
        assert self._planned is not None
        plan, step = self._planned, run.recurrence.size
        spent, steps = (
            self._cost_of_steps(plan, step),
            step + min(review.convergence.remaining, step),
        )
        return Forecast(self._cost_of_steps(plan, steps) - spent, spent)

    def adapt(self, run: Run, review: Review, rival: Forecast | None) -> None:
        """Add a lower pole if the Ritz values reach below those so far."""
        state, poles, high = self.state, run.poles, self.state.spectrum.high
        assert isinstance(poles, Cyclic) and state.solver is not None and state.shifts is not None
        root = poles.missing(run.recurrence.size, review.sigma, review.least)
        if root is None or len(poles.poles) >= MANY:
            return
        if (
            not self.accurate
            and run.recurrence.has_defects
            and state.M.factor
            and root < LEAST_GRAM_ROOT * high
        ):
            state.note("too low for one side")
            run.waiting.clear()
            return
        least = LEAST_GRAM_ROOT * high if state.M.factor else state.shifts.least_root
        if root < least < _GRAM_REACH * review.sigma[1]:  # A lower pole needs pivots, at many times the cost.
            root = least if poles.poles[0] < -((2 * least) ** 2) else 0.0
        if root >= least or root > state.shifts.least_root:
            poles.add(root, state.costs.capacity(state.solver))
            run.added.append(poles.poles[0])

    def ended(self, run: Run, stagnated: bool) -> None:
        task, was_accurate = self.task, self.accurate
        super().ended(run, stagnated)
        if not was_accurate and task.M.factor:
            self.finished = False  # Rounding in AᴴA may be what kept it from converging.
        elif was_accurate and stagnated and 0 in task.traits.poles and not self._spread:
            self.finished, self._spread = False, True
