"""Changes to a call that must not change its answer."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import gmfdist
from tests.realistic.cases import METHODS, call, matrix
from tests.realistic.definition import EPS


def drawn(seed):
    """A call for y with default options, on a small matrix of the sweep."""
    _, known = matrix(seed, large=False)
    made = (call(np.random.default_rng([2030, seed, k]), known, ["scipy"]) for k in range(1000))
    return next(
        c for c in made if (c.quantity, c.method) == ("apply", "default") and "rank_tol" not in c.options
    )


def answer(made, A=None, b=None, apply=gmfdist.apply, **more):
    """y and its absolute bound, or None if the call is refused or does not converge."""
    question = made.question
    f = question.formula.text.format(c=repr(question.scale))
    f, of_gram = (None, {"gram": f}) if question.mode == "gram" else (f, {})
    A, b = question.known.A if A is None else A, made.b if b is None else b
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        try:
            result = apply(A, f, b, **of_gram, **{**made.options, **more})
        except gmfdist.InputError:
            return None
    stated = result.converged and result.lower_end != "assumed"
    return (result.y, result.results[0].absolute_bound) if stated else None


def _beside(made, block):
    """With b = 0 on the other block, whose part of y is then dropped."""
    A, extra = made.question.known.A, block.shape[0]
    both = sp.block_diag([A, block.astype(A.dtype)], "csr")
    found = answer(made, both, np.append(made.b, np.zeros(extra)))
    return found and (found[0][:-extra], found[1])


def _passes_a_value(made, extra):
    """The one exception: the default rank tolerance grows with the order, for an f that needs one."""
    question, sizes = made.question, np.abs(made.question.known.svd.values) / made.question.known.norm
    order = max(question.known.A.shape)
    between = (order * EPS / 2 < sizes) & (sizes < 2 * (order + extra) * EPS)
    return question.mode != "eigen" and question.formula.singular and between.any()


def with_empty_nodes(made):
    return None if _passes_a_value(made, 5000) else _beside(made, sp.csr_array((5000, 5000)))


def beside_another_block(made):
    """Its rows are no longer or shorter than those of A, so the scales that the definition uses stay."""
    length = np.median(made.question.known.lengths)
    return (
        None
        if _passes_a_value(made, 900)
        else _beside(made, 2.0 ** np.floor(np.log2(length)) * sp.identity(900))
    )


def permuted(made):
    A, question = made.question.known.A, made.question
    rows, columns = (np.random.default_rng(0).permutation(n) for n in A.shape)
    inputs, outputs = (rows, columns) if question.transpose else (columns, rows)
    found = answer(made, A[rows][:, columns], made.b[inputs])
    return found and (found[0][np.argsort(outputs if question.mode == "svd" else inputs)], found[1])


def rescaled(made):
    """By a power of two, which rounds nothing. Only an f that is a function of z/c stays the same."""
    question, factor = made.question, 2.0**-37
    if "/{c}" not in question.formula.text:
        return None
    scale = question.scale * factor ** (2 if question.mode == "gram" else 1)
    return answer(replace(made, question=replace(question, scale=scale)), factor * question.known.A)


def by_polynomials(made):
    return answer(made, **METHODS["polynomial"])


def by_poles(made):
    return answer(made, **METHODS["rational"])


CHANGES = with_empty_nodes, beside_another_block, permuted, rescaled, by_polynomials, by_poles


def agree(first, second):
    """Whether both converged. If so, their answers must be within the sum of their bounds."""
    if first and second:
        assert np.linalg.norm(first[0] - second[0]) <= first[1] + second[1]
    return bool(first and second)
