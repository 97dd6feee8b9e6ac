"""Each choice of action, from a need and a state that are written down by hand."""

import inspect
import math
from dataclasses import replace
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest

from gmfdist.backends.protocols import Fill
from gmfdist.error.answer import Answer
from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import Outcome, decide
from gmfdist.errors import InputError
from gmfdist.krylov.target import Start, Traits
from gmfdist.options import Options
from gmfdist.planning import methods
from gmfdist.planning.actions import checks, ends, restarts, solvers, steps, systems
from gmfdist.planning.choices import choose
from gmfdist.planning.costs import Costs
from gmfdist.planning.needs import (
    Iterate,
    LowerEndNeed,
    Method,
    NamedPolesNeed,
    Review,
    Run,
    Scheme,
    Stage,
    StoppingCheck,
    SystemNeed,
    Task,
    UpperEndNeed,
)
from gmfdist.planning.state import OpenSolver, PlanningState
from gmfdist.poles.sequences import Cyclic, Polynomial
from gmfdist.result import LowerEnd
from gmfdist.solvers.shifts import SolverKind
from gmfdist.spectrum.counts import Descent
from gmfdist.spectrum.known import Estimate
from gmfdist.spectrum.probe import Probe
from gmfdist.spectrum.ritz import RitzValues
from tests.planning.plain import PINV, SINH, UNKNOWN, Stepped, evidence, projection

UNPRICED = Costs(
    (200_000, 100_000), 4e5, 8e9, free_memory=7e9, gram_entries=8e5, gram_is_cheap=True, gram_work=8e5
)


def with_fill(entries, flops, analysed):
    return replace(UNPRICED, rough_fill=Fill(entries, flops), fill=Fill(entries, flops), analysed=analysed)


GRID = with_fill(4e6, 4e8, analysed=False)
GRAPH, DENSE_GRAPH = (with_fill(5e9, 3e14, analysed) for analysed in (False, True))
DEAR = with_fill(1e8, 1e11, analysed=True)
SMALL = replace(GRID, shape=(200, 100), entries=400)
SQUARE = replace(GRID, shape=(100_000, 100_000), fill=Fill(1e6, 1e7), counter="mumps", library="cholmod")
FULL = replace(
    with_fill(3e6, 5e9, True), shape=(6000, 2500), entries=1e5, gram_entries=3e6, may_be_dense=True
)
LAPLACIAN = replace(GRID, factored=False, z_matrix=True)
OPERATOR = replace(UNPRICED, explicit=False, gram_entries=0, gram_is_cheap=False)
OPEN = OpenSolver(GRID.direct, least_root=1e-9, ready=[-(0.1**2)])
COUNTED = UNKNOWN.with_final_lower(1e-4, LowerEnd.CERTIFIED, full_rank=True)
PROBING = Task(np.ones((1, 1)), 1e-9, probe=Probe(1e-9, 0.8, 1.0))


def on_ranks(ranks, costs=GRID, **fields):
    shares = {name: getattr(costs, name) / ranks for name in ("entries", "gram_entries", "gram_work")}
    libraries = {"library": "mumps", "library_alone": "cholmod", "counter": "mumps"}
    return replace(costs, ranks=ranks, engine="petsc", **shares | libraries | fields)


def state(costs=GRID, spectrum=UNKNOWN, solver=None, cyclic=None, spent=0.0, **options):
    return PlanningState(Options.parse(options), costs, spectrum, solver, cyclic, spent=spent)


def searching(tau=0.1, small=None, *tried):
    """A count has found ``small`` singular values below τ."""
    descent = Descent(UNKNOWN, tau, tried=frozenset(tried))
    return LowerEndNeed(tau, descent=descent if small is None else descent.counted(1000 - small))


def filters(*dampings):
    answers = [Answer(replace(PINV, damping=lam), 0, 0.0) for lam in dampings]
    return task(answers=answers)


def system(steps, remaining=1e5, **fields):
    return SystemNeed([], SimpleNamespace(lam=0.1), 1e-8, np.zeros(1), steps, remaining=remaining, **fields)


def after(need, *taken):
    need.taken.update(taken)
    return need


def task(stage=Stage.NONE, outcome=Outcome.GO_ON, vectors=1, **fields):
    answers = [Answer(PINV, j, 0.0, outcome) for j in range(vectors)]
    fields = {"answers": answers, "starts": [Start(1, 0)] * vectors, "stage": stage, **fields}
    return Task(np.ones((vectors, 1)), 1e-8, **fields)


def stuck(least=1e-4, **fields):
    """In the transposed form, where the error of A b is all of the floor."""
    bound = decide(evidence(SINH, projection(0.0))).proven.bound
    answer = Answer(
        PINV, 0, 0.0, Outcome.UNATTAINABLE, bound=replace(bound, floor=1, from_start=1), least=least
    )
    return task(Stage.RATIONAL_TWO_SIDED, answers=[answer], b=np.ones((1, 1)), **fields)


def run(stage=Stage.LANCZOS, size=50, poles=None, of=None, **fields):
    poles, of = poles or Polynomial(), of or task(stage)
    fields = {"waiting": [0], "due": size + 1, "ritz": [RitzValues()], **fields}
    recurrence = Stepped(size, has_defects=stage >= Stage.RATIONAL)
    return Run(of, Method(stage, "lanczos", "why", poles), recurrence, poles, 1000, [[]], **fields)


def reviewed(least, *arguments, remaining=math.inf, **fields):
    """The Ritz values reach down to ``least``, and the bound falls by 1 a step if it falls at all."""
    convergence = Convergence(((1, remaining + 1), (2, remaining)) if remaining < math.inf else ((2, 20),))
    return run(*arguments, review=Review(convergence, 1.0, np.geomspace(least, 1, 10), least), **fields)


def crowded(need):
    need.recurrence.crowded = True
    return need


def zolotarev(low):
    return Cyclic(2, True, low, 1.0).again(())


def check(
    f=None,
    residual=1e-14,
    stage=Stage.LANCZOS,
    measured=True,
    least=0.1,
    defects=None,
    squared=False,
    tol=1e-8,
):
    seen = replace(projection(residual, least, squared), defects=defects)
    on = run(stage, ritz=[RitzValues(seen.sigma)])
    decisions = [decide(evidence(f, seen, tol=tol))] if f else []
    return StoppingCheck(on, 0, seen, [Iterate(on.task.answers[0])], [seen] * measured, decisions)


def rough(*taken, **fields):
    """A rational run whose defects spoil its bound."""
    return after(check(SINH, stage=Stage.RATIONAL_TWO_SIDED, defects=1e-3 * np.eye(10), **fields), *taken)


def unfactored(need):
    """The same without a factor of M."""
    need.projection = replace(need.projection, squared=True, residual=np.ones(1))
    return need


BOTH = checks.bound_defects, checks.measure_defects
ACTIONS = {
    "σmax is enclosed": (UpperEndNeed(1.1), state(), None),
    "not closely enough": (UpperEndNeed(1.001), state(), ends.enclose),
    "Lanczos has tried": (after(UpperEndNeed(1.001), ends.enclose), state(), None),
    "and counts are allowed": (after(UpperEndNeed(1.001, True), ends.enclose), state(), ends.bisect),
    "but too dear": (after(UpperEndNeed(1.001, True), ends.enclose), state(GRAPH), None),
    "lower end of a small matrix": (LowerEndNeed(0.1), state(SMALL), ends.dense_svd),
    "no count without a price": (LowerEndNeed(0.1), state(UNPRICED), solvers.predict_fill),
    "a cheap count": (LowerEndNeed(0.1), state(), ends.count),
    "a Laplacian needs none": (LowerEndNeed(0.1), state(LAPLACIAN, solver=OPEN), ends.bound_by_vector),
    "unless that failed": (
        after(LowerEndNeed(0.1), ends.bound_by_vector),
        state(LAPLACIAN, solver=OPEN),
        ends.count,
    ),
    "on two ranks": (LowerEndNeed(0.1), state(on_ranks(2)), ends.count_beside),
    "unless a rank has no room for it": (
        LowerEndNeed(0.1),
        state(on_ranks(2, free_memory=1.2e8)),
        ends.count,
    ),
    "a dense one there": (
        LowerEndNeed(0.1),
        state(on_ranks(2, replace(FULL, shape=(60_000, 2500), fill=Fill(3e6, 5e10)))),
        ends.count_dense_beside,
    ),
    "one that looks dear": (LowerEndNeed(0.1), state(GRAPH), solvers.analyse),
    "one that is": (LowerEndNeed(0.1), state(DENSE_GRAPH), ends.probe_lower_end),
    "unless the user insists": (LowerEndNeed(0.1), state(DEAR, certify="always"), ends.count),
    "or the run was as dear": (LowerEndNeed(0.1), state(DEAR, spent=100), ends.count),
    "but it was not": (LowerEndNeed(0.1), state(DEAR, spent=1), ends.probe_lower_end),
    "the user declines": (LowerEndNeed(0.1), state(SMALL, certify="never"), ends.probe_lower_end),
    "one that failed": (searching(0.1, None, "gram"), state(), ends.probe_lower_end),
    "on few columns": (
        searching(0.1, None, "gram"),
        state(replace(GRID, shape=(2000, 1000), analysed=True)),
        ends.dense_svd,
    ),
    "with an end in hand": (searching(0.1, None, "gram"), state(GRID, COUNTED), ends.keep_lower_end),
    "too low for the Gram matrix": (searching(1e-9), state(), ends.probe_lower_end),
    "so a higher end is tried first": (LowerEndNeed(1e-9), state(), ends.count),
    "but not for the augmented one": (searching(1e-9), state(SQUARE, spent=2), ends.count),
    "unless its pivots are delayed": (
        searching(1e-9),
        state(replace(SQUARE, shape=(110_000, 100_000)), certify="always"),
        ends.probe_lower_end,
    ),
    "as a hub delays them": (
        searching(1e-9),
        state(replace(SQUARE, overshadowed=2900), spent=1),
        ends.probe_lower_end,
    ),
    "all lie above τ": (searching(0.1, 0), state(), ends.certify),
    "a few lie below": (searching(0.1, 3), state(), ends.find_null_space),
    "too many do": (searching(0.1, 900), state(), ends.probe_lower_end),
    "T is wide, so its null space is large": (
        LowerEndNeed(0.1, descent=Descent(replace(UNKNOWN, shape=(1000, 9000)), 0.1).counted(999)),
        state(),
        ends.probe_lower_end,
    ),
    "they are not all null": (searching(0.1, 3, "null space"), state(), ends.count),
    "and the rank can be counted": (searching(0.1, 3, "null space"), state(SQUARE), ends.count_rank),
    "the tolerance is lost anyway": (LowerEndNeed(0.1, in_vain=True), state(OPERATOR, spent=60), None),
    "a filter": (filters(1e-3), state(UNPRICED), systems.begin),
    "many filters": (filters(*np.geomspace(1e-4, 0.1, 9)), state(), steps.begin),
    "one from a damped start": (replace(filters(1e-3), restarted=True), state(UNPRICED), steps.begin),
    "one whose pole is lost in rounding": (filters(1e-9), state(), steps.begin),
    "one with a rank tolerance": (filters(1e-3), state(rank_tol=1e-6), steps.begin),
    "its system": (system(0), state(UNPRICED), systems.iterate),
    "after a few steps": (system(8), state(UNPRICED), systems.iterate),
    "after many": (system(500), state(UNPRICED), solvers.predict_fill),
    "which nearly do": (system(500, 5), state(), systems.iterate),
    "which do not": (system(500), state(), solvers.open_solver),
    "with a solver open": (system(500), state(solver=OPEN._replace(ready=())), systems.factorize),
    "with its pole set up": (system(0), state(solver=OPEN), systems.solve),
    "if that failed": (system(500, refused=True), state(solver=OPEN), systems.iterate),
    "if no factor fits": (system(5000), state(DENSE_GRAPH), systems.iterate),
    "the last of its steps": (system(50), state(DENSE_GRAPH, max_steps=50), systems.finish),
    "it is solved": (system(1, outcomes=[Outcome.ACCEPT]), state(), systems.finish),
    "lower end of an operator": (LowerEndNeed(0.1), state(OPERATOR), ends.probe_lower_end),
    "the probe has run": (LowerEndNeed(0.1, probing=PROBING), state(OPERATOR), ends.assume_from_probe),
    "the lower end is known": (LowerEndNeed(0.1, met=True), state(), None),
    "listed poles": (NamedPolesNeed(1e-8), state(poles="-1"), solvers.open_solver),
    "one next to σmax": (NamedPolesNeed(1e-8), state(poles="1.01"), ends.enclose),
    "a family, for a small matrix": (NamedPolesNeed(1e-8), state(SMALL, poles="eds"), ends.estimate_by_svd),
    "for a large one": (NamedPolesNeed(1e-8), state(poles="eds"), ends.probe_for_poles),
    "after its probe": (NamedPolesNeed(1e-8, PROBING), state(poles="eds"), ends.estimate_from_probe),
    "a new task": (task(), state(UNPRICED), steps.begin),
    "that turns to poles": (task(Stage.LANCZOS, switched=True), state(), solvers.open_solver),
    "that is done": (task(Stage.LANCZOS, Outcome.ACCEPT), state(), None),
    "that cannot be": (task(Stage.GOLUB_KAHAN, Outcome.UNATTAINABLE), state(), None),
    "f peaks at a small σ": (stuck(), state(solver=OPEN), restarts.damped),
    "and memory is tight": (stuck(), state(replace(GRID, free_memory=2e8), solver=OPEN), restarts.damped),
    "at a large one": (stuck(0.5), state(solver=OPEN), restarts.direct),
    "damping was tried": (stuck(restarts={(restarts.damped, PINV)}), state(solver=OPEN), restarts.direct),
    "the form is given": (stuck(0.5), state(form="transposed"), None),
    "an operator's noise": (stuck(), state(OPERATOR), restarts.measured),
    "a restart has run": (stuck(restart=(task(), [])), state(), restarts.take_over),
    "between checks": (run(), state(), steps.step),
    "an infinite pole": (run(pole=math.inf), state(), steps.step),
    "a full basis": (crowded(run()), state(), steps.compress),
    "a new pole": (run(Stage.RATIONAL, pole=-1.0), state(solver=OPEN), solvers.factorize),
    "an old one": (run(Stage.RATIONAL, pole=-(0.1**2)), state(solver=OPEN), steps.step),
    "a check is due": (run(due=50), state(), checks.check),
    "the last step": (run(size=1000), state(), checks.check),
    "a probe's check": (run(of=PROBING, due=50), state(), checks.check_probe),
    "no vector waits": (run(waiting=[]), state(), steps.finish),
    "a small κ": (reviewed(0.3), state(), steps.carry_on_polynomial),
    "a large one": (reviewed(1e-4, size=200), state(), steps.switch),
    "with poles not yet priced": (reviewed(1e-4, size=200), state(UNPRICED), solvers.predict_fill),
    "but not before the steps have cost a part of them": (
        reviewed(1e-4, size=10),
        state(),
        steps.carry_on_polynomial,
    ),
    "nearly converged": (reviewed(1e-4, remaining=3), state(UNPRICED), steps.carry_on_polynomial),
    "poles are forbidden": (reviewed(1e-4), state(poles="polynomial"), steps.carry_on_polynomial),
    "as many steps as columns": (reviewed(1e-4, size=100), state(SMALL, poles="polynomial"), steps.switch),
    "far too few steps remain": (reviewed(1e-4, size=300), state(OPERATOR, spent=9), steps.cut_short),
    "and dear poles are the only way": (reviewed(1e-4, size=300), state(DEAR, spent=9), steps.switch),
    "but they are cheap": (reviewed(1e-4, size=300), state(OPERATOR), steps.carry_on_polynomial),
    "or hardly tried": (reviewed(1e-4, size=100), state(OPERATOR, spent=9), steps.carry_on_polynomial),
    "or might do": (reviewed(1e-2, size=300), state(OPERATOR, spent=9), steps.carry_on_polynomial),
    "the poles suit": (
        reviewed(1e-2, Stage.RATIONAL, poles=zolotarev(1e-2)),
        state(solver=OPEN),
        steps.carry_on,
    ),
    "they lie too high": (
        reviewed(1e-4, Stage.RATIONAL, poles=zolotarev(1e-2)),
        state(solver=OPEN),
        steps.add_pole,
    ),
    "one side is not enough": (
        reviewed(1e-8, Stage.RATIONAL, poles=zolotarev(1e-6)),
        state(solver=OPEN),
        steps.abandon,
    ),
    "a new check": (check(), state(), checks.evaluate),
    "an iterate passes": (check(SINH), state(), checks.record),
    "without its defects": (check(SINH, stage=Stage.RATIONAL, measured=False), state(), checks.bound_defects),
    "far from passing": (check(SINH, 1e-2, Stage.RATIONAL, measured=False), state(), checks.record),
    "their bound is too rough": (rough(checks.bound_defects), state(solver=OPEN), checks.measure_defects),
    "so is their norm": (rough(*BOTH), state(solver=OPEN), checks.weigh_defects),
    "and the weighted one": (
        after(replace(rough(), weighed=[-1e-2]), *BOTH),
        state(solver=OPEN),
        checks.record,
    ),
    "one-sided, where that cannot help": (rough(*BOTH, squared=True), state(solver=OPEN), checks.record),
    "without a factor, a few are measured closely": (
        unfactored(rough(*BOTH, squared=True, tol=1e-14)),
        state(solver=OPEN),
        checks.measure_closely,
    ),
    "after some combinations of them": (
        unfactored(rough(checks.bound_defects, squared=True)),
        state(solver=OPEN),
        checks.measure_along,
    ),
    "and the residual is weighed near the goal": (
        unfactored(check(SINH, 1e-4, Stage.RATIONAL, measured=False)),
        state(solver=OPEN),
        checks.weigh_residual,
    ),
    "the test wants a lower end": (check(PINV), state(), checks.ask_for_lower_end),
    "the check is over": (after(check(SINH), checks.record), state(), None),
}


@pytest.mark.parametrize("name", ACTIONS)
def test_action(name):
    need, known, expected = ACTIONS[name]
    before = repr((need, known))
    action = choose(need, known)
    assert (action and action.take) is expected
    assert repr((need, known)) == before


def test_every_action_has_a_case():
    actions = {
        function
        for module in (checks, ends, restarts, solvers, steps, systems)
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if name[0] != "_" and next(iter(inspect.signature(function).parameters), "") == "work"
    }
    assert actions == {expected for _, _, expected in ACTIONS.values()} - {None}


@pytest.mark.parametrize(
    "take",
    [
        *(ends.bisect, ends.count, ends.count_beside, ends.count_rank, ends.find_null_space, ends.dense_svd),
        *(solvers.factorize, systems.factorize, restarts.damped),
    ],
)
def test_a_dear_action_has_a_price_and_a_reason(take):
    for action in (choose(need, known) for need, known, expected in ACTIONS.values() if expected is take):
        assert 0 < action.price < math.inf
        assert action.reason


def test_residuals_are_weighed_with_a_pole_that_is_set_up_if_one_is_near():
    near, far = (choose(rough(*BOTH, least=least), state(solver=OPEN)) for least in (0.2, 1e-3))
    assert (near.arguments, near.price) == ((-(0.1**2),), 0)
    assert (far.arguments, far.price) == (pytest.approx((-1e-6,)), OPEN.cost.set_up)


def test_a_lower_pole_that_is_set_up_is_tried_before_a_new_one():
    need, known = rough(*BOTH), state(solver=OPEN._replace(ready=[-1e-6]))
    assert choose(need, known).arguments == (-1e-6,)
    need.weighed.append(-1e-6)
    assert choose(need, known).arguments == pytest.approx((-1e-2,))


@pytest.mark.parametrize(("converged", "pole"), [(False, -1e-2), (True, -1e-16)])
def test_a_lone_tiny_ritz_value_gets_no_pole_of_its_own_until_it_has_converged(converged, pole):
    need = rough(*BOTH)
    need.run.ritz = [RitzValues(np.array([1e-8, 0.1, 1]), converged)]
    assert choose(need, state(solver=OPEN)).arguments == pytest.approx((pole,), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("need", "known", "raised"),
    [(task(), state(poles="eds"), NamedPolesNeed), (check(least=1e-9), state(SMALL), LowerEndNeed)],
)
def test_a_need_can_lead_to_another(need, known, raised):
    assert isinstance(choose(need, known).take(None, need), raised)


FLOOR, LIMIT, KINK = Outcome.FLOOR_REACHED, Outcome.STEP_LIMIT, Traits(smooth=False)
NO_ROOM = replace(DENSE_GRAPH, free_memory=1e6)
METHODS = {
    "at first": (task(), state(), Stage.LANCZOS, "lanczos"),
    "many vectors": (task(vectors=8), state(), Stage.FIRST_VECTOR, "lanczos"),
    "an entire f": (task(traits=Traits(degree=12)), state(), Stage.GOLUB_KAHAN, "golub-kahan"),
    "a probe": (PROBING, state(), Stage.GOLUB_KAHAN, "golub-kahan"),
    "as asked": (task(), state(recurrence="full"), Stage.GOLUB_KAHAN, "full basis"),
    "Lanczos met its floor": (task(Stage.LANCZOS, FLOOR), state(), Stage.GOLUB_KAHAN, "golub-kahan"),
    "poles are cheaper": (
        task(Stage.LANCZOS, switched=True),
        state(solver=OPEN),
        Stage.RATIONAL,
        "one-sided",
    ),
    "and κ is large": (
        task(Stage.LANCZOS, switched=True, kappa=1e6),
        state(solver=OPEN),
        Stage.RATIONAL_TWO_SIDED,
        "two-sided",
    ),
    "earlier vectors took poles": (
        task(),
        state(solver=OPEN, cyclic=zolotarev(0.01)),
        Stage.RATIONAL,
        "one-sided",
    ),
    "one side met its floor": (
        task(Stage.RATIONAL, FLOOR),
        state(solver=OPEN),
        Stage.RATIONAL_TWO_SIDED,
        "two-sided",
    ),
    "a pole near 0 met its floor": (
        task(Stage.RATIONAL_TWO_SIDED, FLOOR, traits=Traits(poles=(0.0,))),
        state(solver=OPEN),
        Stage.POLES_SPREAD,
        "two-sided",
    ),
    "a short polynomial met its floor": (
        task(Stage.GOLUB_KAHAN, FLOOR, traits=Traits(degree=60)),
        state(),
        Stage.FULL_BASIS,
        "full basis",
    ),
    "no solver fits": (
        task(Stage.LANCZOS, switched=True),
        state(NO_ROOM),
        Stage.LANCZOS_AFTER_ALL,
        "lanczos",
    ),
    "a kink, few columns": (
        task(Stage.LANCZOS, LIMIT, traits=KINK),
        state(SMALL),
        Stage.FULL_BASIS,
        "full basis",
    ),
    "a kink, some thousands": (
        task(Stage.LANCZOS, LIMIT, traits=KINK),
        state(FULL),
        Stage.DIAGONAL,
        "diagonal",
    ),
    "the direct form": (task(turned=True), state(poles="eds"), Stage.GOLUB_KAHAN, "golub-kahan"),
}
RATIONAL = (7e9, {}, "two-sided"), (4e8, {}, "two-pass"), (7e9, {"recurrence": "short"}, "short")


@pytest.mark.parametrize("name", METHODS)
def test_method(name):
    need, known, stage, kind = METHODS[name]
    (method,) = choose(need, known).arguments
    assert (method.stage, method.scheme) == (stage, kind)


def test_every_stage_and_scheme_has_a_case():
    assert {stage for _, _, stage, _ in METHODS.values()} == set(Stage) - {Stage.NONE}
    assert {case[-1] for case in (*METHODS.values(), *RATIONAL)} == set(get_args(Scheme))


def test_a_rational_f_takes_its_own_pole():
    own = task(Stage.LANCZOS, switched=True, traits=Traits(poles=(-1e-6,)))
    (method,) = choose(own, state(solver=OPEN)).arguments
    assert method.poles.next(Stepped(1), UNKNOWN) == -1e-6


@pytest.mark.parametrize(("room", "options", "kind"), RATIONAL)
def test_the_rational_recurrence_follows_the_options_and_the_memory(room, options, kind):
    method = Method(Stage.RATIONAL_TWO_SIDED, "two-sided", "", None)
    assert (
        methods.scheme_and_limit(
            method, 2, task(), state(replace(GRID, free_memory=room), solver=OPEN, **options)
        )[0]
        == kind
    )


def test_the_solver_is_iterative_if_no_factor_fits():
    chosen = (choose(NamedPolesNeed(1e-8), state(costs, poles="-1")) for costs in (GRID, DENSE_GRAPH))
    assert tuple(action.arguments[0].kind for action in chosen) == get_args(SolverKind)


def test_the_groups_are_alike_so_that_a_second_pass_gets_the_same_digits():
    found = {on_ranks(15, DEAR, free_memory=room).direct.workers for room in np.geomspace(1e8, 1e10, 30)}
    assert found == {1, 3, 5, 15}


@pytest.mark.parametrize(("room", "workers"), [(9e9, 16), (2e9, 8), (8e8, 4), (2e8, 1)])
def test_the_groups_are_the_smallest_that_have_room_for_a_factor(room, workers):
    assert on_ranks(16, DEAR, free_memory=room).direct.workers == workers


def test_the_users_own_solver_runs_on_all_ranks():
    assert on_ranks(16, library_alone=None).direct.workers == 1


@pytest.mark.parametrize(("room", "threads"), [(9e9, 4), (1.6e9, 2), (4e8, 1)])
def test_threads_leave_room_for_the_basis(room, threads):
    assert replace(GRID, threads=4, free_memory=room).direct.workers == threads


def test_each_worker_sets_up_a_pole_that_is_to_come():
    costs, poles = on_ranks(3), Cyclic(4, True, 1e-3, 1.0, explore=False).again(())
    need = run(Stage.RATIONAL, size=1, poles=poles, pole=poles.next(Stepped(1), UNKNOWN))
    action = choose(need, state(costs, solver=OpenSolver(costs.direct, 1e-9)))
    assert action.arguments == (poles.poles[0], poles.poles[3], poles.poles[2])
    assert poles.next(Stepped(2), UNKNOWN) == poles.poles[1]


def test_a_full_factor_is_dense_if_that_fits():
    assert FULL.direct.dense
    assert not replace(FULL, free_memory=1.2e8).direct.dense
    assert not replace(FULL, fill=Fill(1e5, 1e7), gram_entries=5e4).direct.dense


def test_named_poles_that_cannot_be_used_are_refused():
    with pytest.raises(InputError, match="memory budget"):
        choose(NamedPolesNeed(1e-8), state(NO_ROOM, poles="-1"))
    with pytest.raises(InputError, match="inside the spectrum"):
        choose(
            NamedPolesNeed(1e-8), state(GRID, replace(UNKNOWN, estimate=Estimate(0.1, False)), poles="0.5")
        )


def test_a_null_space_is_looked_for_on_all_ranks_if_workers_leave_no_room_for_it():
    workers = set()
    for room in np.geomspace(2e8, 4e9, 40):
        known = state(on_ranks(4, free_memory=room), certify="always")
        action = choose(searching(0.1, 100), known)
        if known.costs.null_space(known.costs.sparse_solvers[-1], 100).memory <= room:
            assert action.take is ends.find_null_space
            workers.add((known.costs.sparse.workers, action.arguments[1].workers))
    assert {(4, 1), (4, 4)} <= workers
