"""Contexts in which one kind of method seems free, so that the scheduler takes it wherever it applies."""

import math
import os
import warnings
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy.sparse.linalg import LinearOperator

import gmfdist
from gmfdist.methods import dense, leading, leading_search, vector_task, vectors
from gmfdist.methods.chebyshev import ChebyshevSeries
from gmfdist.methods.partial_fractions import PartialFractions
from gmfdist.planning import rates
from gmfdist.workspace import start_vectors
from tests.accuracy import generate, hermitian, interior
from tests.accuracy.cases import FUNCTIONS

WORDS = {
    "dense": ("was diagonalized", "The SVD of A"),
    "series": ("A Chebyshev series",),
    "fractions": ("Partial fractions",),
    "leading": ("found no other",),
}
"""What the plan says of each method."""
_MAPS = {"series": ChebyshevSeries, "fractions": PartialFractions, "leading": leading.LeadingPairs}
_FREE = {
    "dense": {"LEAST_RUN": math.inf, "STORING": 0.0},
    "series": {"SERIES": 0.0, "SERIES_STEP": 0.0},
    "fractions": {"FRACTIONS": 0.0},
    "leading": {"LEADING": 0.0},
}
_DENSE_COSTS = dense.dense_costs
_SMALL, _LONGEST = 500, 3000
_FAMILIES = {
    "dense": (generate, hermitian, interior),
    "series": (generate, hermitian),
    "fractions": (generate, hermitian),
    "leading": (*[generate] * 5, interior),
}
_BEYOND = {
    "series": ("soft", "hard", "abs", "sign", "inverse", "long heat"),
    "fractions": ("soft", "hard", "abs", "sign", "sin", "wave", "schrodinger"),
    "leading": ("gaussian", "green", "lorentzian", "mixture", "pole", "two poles", "three poles"),
}
"""Functions that a method seldom or never takes."""
_INSTEAD = {"leading": ("soft", "hard", "soft", "hard", "sinh"), "series": ("sinh", "sin", None)}
"""The functions that replace those of the first family, in turn. None leaves it as it is."""
_KEPT_OPTIONS = "engine", "tol", "form", "transpose", "eigen"


@contextmanager
def by_runs(up_to=_SMALL):
    """Treat a matrix of up to so many columns as a large one, for which no dense method is quick."""
    with (
        patch.object(
            dense, "dense_costs", lambda state: _DENSE_COSTS(state) if state.M.order > up_to else {}
        ),
        patch.object(rates, "FIRST_LOOK", -1.0),
    ):
        yield


def as_the_environment_asks():
    """With BY_RUNS=1, all the tests on small matrices go through the recurrences that large ones take."""
    return by_runs() if os.environ.get("BY_RUNS") else nullcontext()


@contextmanager
def favouring(name):
    """Runs still go first where the method needs to know how large y is."""
    others = [method for other, method in _MAPS.items() if other != name]
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(rates, **_FREE[name]))
        stack.enter_context(patch.object(vectors, "METHODS", [m for m in vectors.METHODS if m not in others]))
        stack.enter_context(by_runs(0 if name == "dense" else math.inf))
        if name != "dense":
            stack.enter_context(patch.object(vector_task, "_FEW_ABOVE", math.inf))
            stack.enter_context(patch.object(leading_search, "_MOST_SHARE", 0.8))
        yield


def used(name, result):
    """Return whether the method gave the result, or a part of it."""
    return any(words in sentence for sentence in result.plan for words in WORDS[name])


def after_other_vectors(A, f, b, **options):
    """``apply``, by a ``MatrixFunction`` that has had two calls on a random vector before."""
    with gmfdist.MatrixFunction(A, f, **options) as F, warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        other = np.random.default_rng(0).standard_normal(len(b))
        try:
            if F.apply(other).converged:
                F.apply(other)
        except gmfdist.InputError:  # f may be infinite on a null space in which b has no part.
            pass
        return F.apply(b)


def as_a_whole_block(A, f, b, **options):
    """The same, with b taken as many vectors are: by two dense products, in the user's order of entries."""
    with patch.object(start_vectors, "_MANY", 1):
        return after_other_vectors(A, f, b, **options)


def _suits(name, case, most):
    """Return whether the case is quick, and not plainly beyond the method."""
    small, large = sorted(case.A.shape)
    stored, fits = not isinstance(case.A, LinearOperator), case.name not in _BEYOND.get(name, ())
    possible = {"fractions": stored, "leading": small >= 40}.get(name, True)
    return small <= most and large <= 10 * most and fits and possible


def cases_for(name, seed, engines=("scipy", "petsc"), longest=_LONGEST, compressed=False):
    """Return a case of one of the three families, with options that leave the choice of a method open."""
    families = _FAMILIES[name]
    for number in range(50 * seed, 50 * seed + 50):
        case = families[seed % len(families)].generate(number, engines, min(longest, _LONGEST))
        if _suits(name, case, 1300 if seed % 13 == 0 else 300):
            break
    options = {key: value for key, value in case.options.items() if key in _KEPT_OPTIONS}
    # Cases whose options have changed promise no convergence. Their bounds must hold all the same.
    case = replace(
        case, options=options, variant=case.variant if options == case.options else "options left out"
    )
    if type(case) is generate.Case and case.name in FUNCTIONS and name in _INSTEAD:
        other = _INSTEAD[name][seed // len(families) % len(_INSTEAD[name])] or case.name
        return replace(case, name=other, label=f"{case.label}, now {other}")
    return case
