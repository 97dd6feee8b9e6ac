"""Each outcome of the stopping test."""

import copy
import math
from dataclasses import asdict, replace

import numpy as np
import pytest

from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import Outcome, decide, improvement
from gmfdist.error.refinement import outcomes
from gmfdist.errors import InputError
from gmfdist.krylov.target import Start
from gmfdist.result import LowerEnd
from gmfdist.spectrum.probe import Probe
from gmfdist.spectrum.ritz import RitzValues
from tests.planning.plain import PINV, SINH, UNKNOWN, evidence, projection, target


def counted(lower):
    return UNKNOWN.with_final_lower(lower, LowerEnd.CERTIFIED, full_rank=True)


CASES = {
    "small residuals, and f(0) = 0": (evidence(SINH, projection(1e-12)), Outcome.ACCEPT),
    "large residuals": (evidence(SINH, projection(1e-2)), Outcome.GO_ON),
    "a tiny σ could hide": (evidence(PINV, projection(1e-14)), Outcome.NEEDS_LOWER_END),
    "none can": (evidence(PINV, projection(1e-14), counted(0.09)), Outcome.ACCEPT),
    "no lower end would do yet": (evidence(PINV, projection(1e-2)), Outcome.GO_ON),
    "no lower end is to be had": (evidence(PINV, projection(0.0), may_ask=False), Outcome.UNATTAINABLE),
    "the last step": (evidence(SINH, projection(1e-2), final=True), Outcome.STEP_LIMIT),
    "eps·κ² is above tol": (
        evidence(PINV, projection(0.0, 1e-5, True), counted(9e-6)),
        Outcome.FLOOR_REACHED,
    ),
    "eps·κ is not": (evidence(PINV, projection(0.0, 1e-5), counted(9e-6)), Outcome.ACCEPT),
    "eps is above tol": (evidence(SINH, projection(0.0), tol=1e-17), Outcome.UNATTAINABLE),
}


@pytest.mark.parametrize("name", CASES)
def test_outcome(name):
    given, expected = CASES[name]
    before = copy.deepcopy((given.spectrum, given.projection, given.ritz))
    decision = decide(given)
    assert decision.outcome == expected
    assert decision.proven.passes == (expected == Outcome.ACCEPT)
    for old, new in zip(before, (given.spectrum, given.projection, given.ritz), strict=True):
        np.testing.assert_equal(asdict(new), asdict(old))


def test_an_impatient_run_stops_once_two_ritz_values_put_the_tolerance_out_of_reach():
    tiny = evidence(PINV, projection(1e-2, least=1e-11))
    assert decide(tiny).outcome == Outcome.GO_ON
    decision = decide(replace(tiny, impatient=True))
    assert decision.outcome == Outcome.UNATTAINABLE
    assert 1e-7 < decision.out_of_reach < 1e-3
    lone = replace(projection(1e-2), sigma=np.append(1e-11, np.linspace(0.1, 1, 9)))  # may be the null space
    assert decide(evidence(PINV, lone, impatient=True)).outcome == Outcome.GO_ON


def test_a_stray_ritz_value_without_weight_does_not_hold_up_the_run():
    plain = projection(1e-14)
    stray = replace(plain, sigma=np.append(1e-10, plain.sigma[1:]), beta=np.append(1e-17, plain.beta[1:]))
    given = evidence(PINV, replace(stray, coupling=np.append(1e-3, plain.coupling[1:])))
    decision = decide(replace(given, ritz=RitzValues(stray.sigma, converged=False)))
    assert decision.outcome == Outcome.NEEDS_LOWER_END
    assert decision.predicted.lower > plain.sigma[1] / 2


def test_a_probe_waits_for_a_ritz_value_on_its_way_to_the_null_space():
    probe, passing = Probe(1e-9, 0.8, 1e-7), RitzValues(np.array([1e-7, 1e-5, 1]))
    assert not probe.suffices(0.0, False, passing, UNKNOWN)
    assert probe.suffices(0.0, False, replace(passing, converged=True), UNKNOWN)


def test_a_probe_passes_over_a_ritz_value_without_weight_but_counts_its_part():
    seen = replace(projection(0.0), sigma=np.append(1e-5, np.linspace(0.1, 1, 9)))
    for weight, least in ((1e-13, 0.1), (1e-3, 1e-5)):
        seen = replace(seen, beta=np.append(weight, np.full(9, 1 / 3)))
        probe = Probe(1e-9, 0.8, 1.0).after(seen, RitzValues(seen.sigma), UNKNOWN)
        assert probe.least == least
        assert (0 < probe.component(seen, UNKNOWN, probe.edges[0]) < 1e-9) == probe.singular == (least == 0.1)


def test_a_rough_probe_does_not_pass_over_a_tiny_singular_value():
    seen = replace(projection(0.0), sigma=np.append(1e-10, np.linspace(0.1, 1, 9)))
    seen = replace(seen, beta=np.append(1e-3, np.full(9, 1 / 3)))
    assert Probe(1e-4, 0.7, 1.0).after(seen, RitzValues(seen.sigma), UNKNOWN).least == 1e-10


def test_the_null_space_does_not_lower_the_guess_of_the_least_singular_value():
    seen = replace(projection(1e-2), sigma=np.append(1e-5, np.linspace(0.1, 1, 9)))
    seen = replace(seen, beta=np.sqrt(np.append(0.99, np.full(9, 0.01 / 9))))
    assert RitzValues(seen.sigma).extrapolate(seen, Start(1, 0), (1000, 1000)) > 0.03


def test_the_outcomes_of_a_residual():
    main, floor, before = np.array([[0.5, 5, 0.1, 5], [0.4, 0.1, 2, 0.1], [9, 99, 99, 6]])
    expected = [Outcome.ACCEPT, Outcome.GO_ON, Outcome.FLOOR_REACHED, Outcome.FLOOR_REACHED]
    assert outcomes(main, floor, np.ones(4), before) == expected


def test_every_outcome_has_a_case():
    assert {outcome for _, outcome in CASES.values()} == set(Outcome)


def test_the_lower_end_that_is_asked_for_is_enough():
    given = evidence(PINV, projection(1e-14))
    lower = decide(given).predicted.lower
    assert 0.05 < lower < 0.1
    assert decide(replace(given, spectrum=counted(lower))).outcome == Outcome.ACCEPT


def test_a_given_lower_end_is_not_relied_on_above_a_ritz_value():
    below, above = (UNKNOWN.with_interval((low, 1.01)) for low in (0.09, 0.11))
    assert decide(evidence(PINV, projection(1e-14), below)).outcome == Outcome.ACCEPT
    assert decide(evidence(PINV, projection(1e-14), above)).outcome != Outcome.ACCEPT
    ritz = RitzValues(projection(0.0).sigma, converged=True)
    assert ritz.checked_against(projection(0.0), below) == below
    assert "near 0.1" in ritz.checked_against(projection(0.0), above).violation


def test_a_function_that_is_undefined_at_a_ritz_value_is_refused():
    f = target(lambda s: np.where(s < 0.5, np.nan, s))
    with pytest.raises(InputError, match=r"undefined at z = 0\.46"):
        decide(evidence(f, projection(1e-2)))


def test_defects_are_measured_only_when_the_bound_says_stop_or_stalls():
    far, near = (decide(evidence(SINH, projection(residual))) for residual in (1e-2, 1e-12))
    assert not far.needs_defects(Convergence())
    assert far.needs_defects(Convergence(((1, 5.0), (20, 5.0))))
    assert near.needs_defects(Convergence())
    assert not near.needs_sharper_defects
    spoilt = replace(projection(1e-12), defects=1e-3 * np.eye(10))
    assert decide(evidence(SINH, spoilt)).needs_sharper_defects


def test_a_bound_that_steps_can_still_bring_down_beats_a_lower_one_at_its_floor():
    stuck = decide(evidence(SINH, replace(projection(0.0), defects=1e-6 * np.eye(10))))
    open_ = decide(evidence(SINH, projection(1e-3)))
    assert stuck.predicted.bound.total < open_.predicted.bound.total
    assert (stuck.outcome, open_.outcome) == (Outcome.FLOOR_REACHED, Outcome.GO_ON)
    assert open_.badness < stuck.badness


def test_the_better_iterate_is_kept():
    worse, better = (decide(evidence(SINH, projection(residual))) for residual in (1e-2, 1e-4))
    assert improvement(better, worse.proven.bound) is better.proven.bound
    assert improvement(worse, better.proven.bound) is None


def test_the_rate_of_convergence():
    falling, flat = Convergence(), Convergence()
    for step in (10, 20, 30, 40):
        falling, flat = falling.after(step, math.exp(50 - step / 2)), flat.after(step, 1e3)
    assert (falling.rate, falling.remaining) == pytest.approx((0.5, 60))
    assert (falling.stalled, flat.stalled, flat.remaining) == (False, True, math.inf)
    assert 40 < falling.next_check(40, longest=1000) <= 100
    near = Convergence().after(10, 1e8).after(60, 2.0).after(80, 2.0)
    assert near.next_check(80, longest=1000) < 90
