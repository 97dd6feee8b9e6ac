"""Which method a task takes next, and for how many steps.

By default it begins with Lanczos, which costs no set-up and shows the spectrum. It turns to rational poles
once they are predicted to be cheaper, and to the two-sided recurrences if rounding stops it.
"""

from __future__ import annotations

import math

from gmfdist.error.criterion import Outcome
from gmfdist.errors import InputError
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS
from gmfdist.planning.costs import Costs, polynomial_steps
from gmfdist.planning.needs import Method, Review, Run, Scheme, Stage, Task
from gmfdist.planning.state import PlanningState
from gmfdist.poles.sequences import Cyclic, Polynomial
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT
from gmfdist.spectrum.known import Spectrum

# These only tune speed, and were set on the grids of ``make bench`` and on the sweep.
_MOST_POLYNOMIAL, _MOST_RATIONAL, _MOST_FULL = 10_000, 400, 3000  # steps, unless --max-steps says otherwise
_MOST_ROUGH = 150  # rational steps on a kinked or oscillating function, which they rarely help
_LOW_DEGREE = 100  # if a polynomial of this degree does for f, poles cannot pay
_TINY_DEGREE = 40  # and at this degree, neither can forming AᴴA for Lanczos
_DEAR_PRODUCT = 2e-3  # seconds, beside which a check costs little
_SMALL_BYTES, _ALWAYS_FIT = 40, 1500  # of the projected problem, a step squared; steps in any budget
_BASIS_SHARE, _MOST_STORED = 0.7, 2e9  # of the room; bytes beyond which a second pass costs little more
_WORTH_STORING = 6e7  # bytes of one basis, beyond which compressing it costs less than fresh memory
_COMPRESSED = 20, 30, 128  # vectors: the least room that it needs, what one f takes, and what many may take
_SPARE_BASES = 1.5  # for the copies made as a basis grows, and as its defects are measured
_USEFUL_STEPS = 40  # if fewer rational steps fit, two passes are taken
_FULL_FLOPS, _FULL_BYTES = 1e11, 48  # m n² for a basis of n columns, and its bytes an entry
_BLOCK, _BLOCK_BYTES = (8, 32), 2e7  # the least and most vectors at once; between them, this many bytes
_BLOCK_STEPS = 75  # for which a block's bases must have room
_ONE_SIDED_ORDER = 5000  # columns, from which the left basis is worth doing without
_ONE_SIDED_FLOOR = 20  # the floor that this costs, in eps·κ²/√n
_FEW_SYSTEMS = 4  # more filters than this share a basis, which takes about as many poles
_MOST_SECONDS_EIGEN = 120.0  # seconds for diagonalizing: about 8,000 columns
_UNKNOWN_KAPPA = 1e3  # to choose a solver for the user's poles
_OUTLIER = 30  # a lower end this many times below the Ritz values needs no poles
_BELOW_ALL = 5  # times below σmin: a pole that stands in for 0 gains over a digit a step
_FAIR_TRIAL = 0.25  # of the step limit: by then a few outlying singular values have been dealt with
_SLOWDOWN = 3  # the steps that remain are at most this many times what the present rate says


def block_size(costs: Costs) -> int:
    """How many vectors to take at once."""
    wanted = min(max(_BLOCK[0], _BLOCK_BYTES / (costs.itemsize * costs.local[1])), _BLOCK[1])
    return max(1, int(min(wanted, costs.free_memory / (_BLOCK_STEPS * costs.itemsize * sum(costs.local)))))


def storable(state: PlanningState, bytes_a_step: float) -> int:
    """How many steps of a short polynomial recurrence to keep."""
    room, wanted = _BASIS_SHARE * state.costs.free_memory, state.options.recurrence
    room = min(room, _MOST_STORED) if wanted == "auto" and state.costs.explicit else room
    return 0 if wanted == "two-pass" else int(room / bytes_a_step)


def compressible(task: Task, state: PlanningState, vectors: int) -> tuple[int, float]:
    """How many steps of Lanczos to hold at most, and from how many on to compress them, if at all."""
    costs, wanted, (least, usual, most) = state.costs, state.options.recurrence, _COMPRESSED
    each = task.start.itemsize * costs.local[1]
    stored = storable(state, vectors * each)
    fitting = int(_BASIS_SHARE * costs.free_memory / (vectors * each))
    # An f that a polynomial serves may grow or oscillate too much to compress, so it is stored if it can be,
    # unless it dies out.
    suits = task.traits.smooth and (task.traits.degree > stored or task.traits.rounds > 0)
    if fitting < least or not (wanted == "compressed" or (wanted == "auto" and suits)):
        return stored, math.inf
    if wanted == "compressed":
        return min(most, fitting), min(usual, fitting)
    stored = min(max(stored, most), fitting)
    return stored, min(int(max(usual, _WORTH_STORING / each)), stored)


def most_polynomial_steps(state: PlanningState) -> int:
    fitting = max(int(math.sqrt(state.costs.free_memory / _SMALL_BYTES)), _ALWAYS_FIT)
    return state.options.max_steps or min(_MOST_POLYNOMIAL, fitting)


def full_basis_affordable(state: PlanningState) -> bool:
    """It ends after n steps, with every singular value that b touches."""
    options, costs, (n, m) = state.options, state.costs, sorted(state.costs.shape)
    allowed = options.recurrence in ("auto", "full") and n <= min(_MOST_FULL, options.max_steps or n)
    return allowed and m * n**2 <= _FULL_FLOPS and _FULL_BYTES * n * sum(costs.local) <= costs.free_memory


def named(task: Task, state: PlanningState) -> bool:
    """Whether the user has named the poles for this task."""
    return not task.probe and not task.turned and state.options.poles.kind not in ("auto", "polynomial")


def poles_allowed(state: PlanningState) -> bool:
    solvable = state.costs.explicit or state.options.solver == "iterative"
    return solvable and state.options.poles.kind != "polynomial" and state.options.recurrence != "compressed"


def diagonalizable(task: Task, state: PlanningState) -> bool:
    """For an f that poles do not help."""
    options, costs = state.options, state.costs
    allowed = options.recurrence in ("auto", "full") and options.poles.kind == "auto" and not task.turned
    return allowed and not task.traits.smooth and costs.eigen <= _MOST_SECONDS_EIGEN and not options.max_steps


def next_system(task: Task, state: PlanningState) -> Target | None:
    """A Tikhonov filter to solve as a linear system, if there are only a few and no method was asked for."""
    options, high = state.options, state.spectrum.high
    targets = list(dict.fromkeys(answer.target for answer in task.answers))
    free = options.poles.kind == options.recurrence == "auto" and options.interval is None
    free &= (
        not task.restarted
        and state.costs.factorizes
        and not options.rank_tol
        and len(targets) <= _FEW_SYSTEMS
    )
    # Beyond σmax a few steps of any kind do.
    if not free or not all(LEAST_GRAM_ROOT * high <= target.damping <= high for target in targets):
        return None
    return next((target for target in targets if target not in task.systems), None)


def next_stage(task: Task, state: PlanningState) -> Stage | None:
    """The first that applies, of those after the latest."""
    traits, costs, full_basis = task.traits, state.costs, full_basis_affordable(state)
    # Lanczos spans the space in which conjugate gradients ran out of steps.
    ran_out = task.stage == Stage.NONE and any(a.outcome == Outcome.STEP_LIMIT for a in task.answers)
    if not task.unmet or ran_out:
        applies = {}
    elif task.turned:  # That Gram matrix is too large to factorize.
        applies = {Stage.GOLUB_KAHAN: True, Stage.FULL_BASIS: full_basis}
    elif named(task, state):
        applies = {Stage.RATIONAL: True, Stage.RATIONAL_TWO_SIDED: task.stagnated}
    elif _only_orthogonality_is_lacking(task, state):
        applies = {Stage.FULL_BASIS: True}
    else:
        poles_help = poles_allowed(state) and traits.smooth and traits.degree > _LOW_DEGREE
        polynomial = not task.switched and not (poles_help and state.cyclic)
        no_solver = not any(map(costs.capacity, costs.solvers(last_resort=True)))
        no_solver &= costs.analysed or not costs.factorizes
        rational = poles_allowed(state) and (traits.smooth or not full_basis) and not no_solver
        applies = {
            Stage.FIRST_VECTOR: polynomial and poles_help and len(task.start) > 2,
            Stage.LANCZOS: polynomial and not _two_sided_at_once(task, state),
            Stage.GOLUB_KAHAN: polynomial and _after_lanczos(task, state),
            Stage.DIAGONAL: diagonalizable(task, state),
            Stage.RATIONAL: rational,
            Stage.RATIONAL_TWO_SIDED: rational and ((traits.smooth and costs.factored) or task.stagnated),
            Stage.POLES_SPREAD: rational and task.stagnated and 0 in traits.poles,
            Stage.LANCZOS_AFTER_ALL: task.switched and state.solver is None and not full_basis,
            Stage.FULL_BASIS: full_basis,
        }
    return next((stage for stage, holds in applies.items() if holds and stage > task.stage), None)


def _two_sided_at_once(task: Task, state: PlanningState) -> bool:
    """Rounding in AᴴA would hide small singular values from a probe, and a short run can do without."""
    asked = state.options.recurrence in ("full", "short")
    short = task.traits.degree <= _TINY_DEGREE and state.options.recurrence != "compressed"
    return state.costs.factored and (asked or short or task.probe is not None)


def _after_lanczos(task: Task, state: PlanningState) -> bool:
    """Without a factor, only an orthogonal basis is more accurate, and that suits no long run."""
    if state.costs.factored:
        return _two_sided_at_once(task, state) or task.stagnated
    return _worth_orthogonalising(task, state, state.costs.local[1])


def _worth_orthogonalising(task: Task, state: PlanningState, length: int) -> bool:
    steps = max((answer.steps for answer in task.answers), default=0)
    fits = _FULL_BYTES * steps * len(task.start) * length <= state.costs.free_memory
    return task.stagnated and state.options.recurrence == "auto" and steps <= _MOST_RATIONAL and fits


def _only_orthogonality_is_lacking(task: Task, state: PlanningState) -> bool:
    """That is all that a rational run could add where a short polynomial serves f, and it needs no poles."""
    short = task.stage == Stage.GOLUB_KAHAN and task.traits.degree <= _LOW_DEGREE
    return short and state.costs.factored and _worth_orthogonalising(task, state, sum(state.costs.local))


def polynomial_method(stage: Stage, task: Task, state: PlanningState) -> Method:
    reason = "Polynomial steps, which need no set-up and show the spectrum"
    orthogonal = stage == Stage.GOLUB_KAHAN and not state.costs.factored
    if orthogonal:
        reason = "Rounding stopped Lanczos short of the tolerance: an orthogonal basis took over"
    elif stage == Stage.GOLUB_KAHAN and task.stagnated:
        reason = "Rounding in AᴴA stopped Lanczos short of the tolerance: Golub-Kahan took over"
    elif stage == Stage.LANCZOS_AFTER_ALL:
        reason = "No shifted solver fits the memory budget after all, so polynomial steps go on"
    elif _only_orthogonality_is_lacking(task, state):
        reason = "Rounding stopped Golub-Kahan short of the tolerance: orthogonal bases took over"
    elif stage == Stage.FULL_BASIS:
        reason = "The matrix is small enough to finish with a full orthogonal basis and no poles"
    poles = Polynomial(expensive=task.traits.degree <= _LOW_DEGREE and state.costs.product > _DEAR_PRODUCT)
    if orthogonal or stage == Stage.FULL_BASIS or state.options.recurrence == "full":
        return Method(stage, "full basis", reason, poles)
    first = stage == Stage.FIRST_VECTOR  # which shows the spectrum as well as all of them
    each = (1 if first else len(task.start)) * task.start.itemsize * state.costs.local[not task.turned]
    stored = storable(state, each) if task.forms_vectors else 0
    most = min(state.costs.shape) if task.turned and full_basis_affordable(state) else math.inf
    two_sided = stage == Stage.GOLUB_KAHAN or (first and _two_sided_at_once(task, state))
    if two_sided:
        return Method(stage, "golub-kahan", reason, poles, stored, most)
    vectors = 1 if first else len(task.start)
    stored, room = compressible(task, state, vectors) if task.forms_vectors else (0, math.inf)
    return Method(stage, "lanczos", reason, poles, stored, most, room)


def diagonal_method(state: PlanningState) -> Method:
    which = "the Gram matrix" if state.costs.factored else "A"
    reason = f"Polynomials are slow on this f, so {which} was diagonalized as a dense matrix"
    return Method(
        Stage.DIAGONAL,
        "diagonal",
        reason + " that each rank holds whole" * (state.costs.ranks > 1),
        Polynomial(),
    )


def forecast(task: Task, review: Review, step: int, state: PlanningState) -> tuple[float, float]:
    """κ, and the polynomial steps that the task would take in all."""
    kappa, remaining = max(state.spectrum.high / (review.least or math.inf), 2), review.convergence.remaining
    steps = min(polynomial_steps(kappa, task.aim), task.traits.degree, step + _SLOWDOWN * remaining)
    return kappa, max(steps, step + min(remaining, step))


def steps_beyond_limit(run: Run, review: Review, state: PlanningState) -> float:
    """The polynomial steps that a expensive run would need, once it is plain that it lacks them; else 0.

    Unlike the forecast, it takes κ from the Ritz values as they are. The first may belong to the null space.
    """
    late = state.impatient and run.recurrence.size >= _FAIR_TRIAL * run.limit and len(review.sigma) > 1
    if not late or review.bound < 1 or min(run.task.traits.degree, state.costs.shape[1]) <= run.limit:
        return 0.0
    steps = polynomial_steps(state.spectrum.high / max(review.sigma[0], review.sigma[1] / 2), run.task.aim)
    return steps if steps > run.limit else 0.0


def kappa_for_poles(spectrum: Spectrum, seen: float | None) -> float:
    """``seen`` by polynomial steps, which the user's poles go without."""
    if seen:
        return max(min(spectrum.high / spectrum.lower, _OUTLIER * seen), 2) if spectrum.lower else seen
    low = spectrum.estimate.least if spectrum.estimate else spectrum.lower
    return max(spectrum.high / low if low else _UNKNOWN_KAPPA, 2)


def rational_method(stage: Stage, task: Task, state: PlanningState, solves: str) -> Method:
    """The solver must be open."""
    n, asked = state.costs.shape[1], f"Poles {state.options.poles}, as asked"
    poles, which = (None, asked) if named(task, state) else _own_poles(stage, task, state)
    kappa = state.spectrum.high / poles.low if poles else kappa_for_poles(state.spectrum, None)
    reason = f"{which}, with {solves}"
    most = math.inf if task.traits.smooth or poles is None else _MOST_ROUGH
    pays = state.options.recurrence == "auto" and n > _ONE_SIDED_ORDER and not task.probe
    pays &= _ONE_SIDED_FLOOR * EPS * kappa**2 < task.aim * math.sqrt(n)
    if not state.costs.factored:  # The later stage then differs only in the accuracy of its solves.
        rough = pays or not (state.solver and state.solver.cost.iterative)
        return Method(
            stage if rough else max(stage, Stage.RATIONAL_TWO_SIDED),
            "one-sided",
            reason,
            poles,
            most_steps=most,
        )
    if stage == Stage.RATIONAL and pays:
        return Method(stage, "one-sided", reason, poles, most_steps=most)
    return Method(max(stage, Stage.RATIONAL_TWO_SIDED), "two-sided", reason, poles, most_steps=most)


def _own_poles(stage: Stage, task: Task, state: PlanningState) -> tuple[Cyclic, str]:
    high, axis = state.spectrum.high, state.spectrum.axis
    kappa = kappa_for_poles(state.spectrum, task.kappa)
    plan = state.costs.cheapest(kappa, task.aim, state.vectors, last_resort=True)
    assert plan is not None and state.solver is not None
    floor, in_turn = state.solver.least_root, state.solver.cost.workers == 1
    cyclic = state.cyclic or Cyclic(plan.poles, plan.infinite, max(high / kappa, floor), high, in_turn)
    near_zero = -(max(cyclic.low / _BELOW_ALL, LEAST_GRAM_ROOT * high) ** 2)
    exact = tuple(pole or near_zero for pole in task.traits.poles if stage != Stage.POLES_SPREAD)
    if 0 < len(exact) <= plan.poles + 2 and not any(-(floor**2) < pole.real <= high**2 for pole in exact):
        return cyclic.again(
            exact, task.traits.rounds
        ), "Poles where f dies out" if task.traits.rounds else "The poles of f itself"
    span = "{} in [{:.2g}, {:.2g}]".format(
        "eigenvalues" if axis.eigen else "σ", *axis.values(cyclic.low, high)
    )
    return cyclic.again(()), f"{len(cyclic.poles)} Zolotarev poles for {span}" + ", in turn" * in_turn


def scheme_and_limit(method: Method, held: int, task: Task, state: PlanningState) -> tuple[Scheme, int]:
    """The recurrence and its step limit, given the options and the memory that ``held`` solvers leave."""
    options, costs, scheme = state.options, state.costs, method.scheme
    if scheme in ("lanczos", "golub-kahan", "diagonal"):
        return scheme, int(min(most_polynomial_steps(state), method.most_steps))
    solver = state.solver.cost if held and state.solver else None  # of which an audit may set up one more
    room = costs.free_memory
    if solver:
        room -= (
            min(solver.turns(costs.capacity(solver)), solver.turns(held) + 1) * solver.memory + solver.shared
        )
    length = costs.local[1] if scheme == "one-sided" else sum(costs.local)
    fitting = room / (task.start.itemsize * (len(task.start) + _SPARE_BASES) * length)
    if held and not task.traits.quadratic:  # which rests on an orthogonal rational basis
        asked = "auto" if task.probe else options.recurrence
        paired = any(pole.imag for pole in options.poles.values)
        asked = "two-pass" if asked == "auto" and fitting < _USEFUL_STEPS and not paired else asked
        asked = "two-pass" if asked == "short" and not costs.factored else asked  # Algorithm 1 needs a factor
        scheme = "short" if asked == "short" else "two-pass" if asked == "two-pass" else scheme
        if scheme == asked and paired:
            raise InputError(f"complex poles need the full recurrence, not {scheme!r}")
    if fitting < 2 and scheme != "two-pass":
        raise InputError("no basis fits in the memory budget: raise --memory, or use --recurrence two-pass")
    usual = options.max_steps or (_MOST_RATIONAL if held else _MOST_FULL)
    return scheme, int(min(usual, method.most_steps, math.inf if scheme == "two-pass" else fitting))
