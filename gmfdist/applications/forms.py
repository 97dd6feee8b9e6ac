"""Bilinear forms zᴴ f◇(A) b, with absolute bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfdist.api import function_list, open_evaluator
from gmfdist.applications.support import in_brief, warn_unless
from gmfdist.display import words
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.evaluation.kinds import evaluator_for
from gmfdist.evaluation.labels import Labels
from gmfdist.evaluation.user_objects import adopt_vectors
from gmfdist.parallel.floating import ROUNDING, usual_errors
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.sums import CHAIN, inner
from gmfdist.result import Result


@dataclass(frozen=True)
class Form:
    """|value − zᴴ f◇(A) b| ≤ bound, entry by entry. Every rank has the same."""

    value: Any
    bound: Any
    result: Result
    """The run that gave f◇(A) b."""

    @property
    def converged(self) -> bool:
        """Whether the error is within max(tol ‖z‖ ‖f◇(A) b‖, atol)."""
        return self.result.converged

    def __repr__(self) -> str:
        facts = f"value {in_brief(self.value)}", f"absolute bound {np.max(self.bound):.1e}"
        return words.described(
            "Form",
            self.converged,
            facts,
            words.condition(self.result),
            words.remark(self.result),
            self.result.message,
        )

    def plot(self) -> Any:
        """That of ``result``."""
        return self.result.plot()


@usual_errors()
def bilinear(A: Any, f: Any, z: Any, b: Any, *, progress: Any = None, **options: Any) -> Form:
    """Compute zᴴ f◇(A) b, with a bound on its absolute error; with ``eigen=True``, zᴴ f(A) b.

    Takes the arguments of ``apply``, and z of the length of y. For vectors z and b and one f the value is a
    number. A 2-D z adds a first axis, and a 2-D b or a list of f a last one, ordered as the columns of y.
    ``atol`` applies to the value. The cost is that of f◇(A) b, however many columns z has.
    """
    functions, one_function = function_list(f)
    if not functions:
        raise InputError("f must be a name, an expression in z or a callable, not None")
    with open_evaluator(evaluator_for, A, options, progress) as evaluator, showing(evaluator.progress):
        labels = Labels.of(A).turned(evaluator.options.transpose)
        comm, (m, n) = evaluator.comm, evaluator.shape
        left, one_left = adopt_vectors(z, evaluator.outputs, (m, m), comm, "z", labels.rows)
        right, one_right = adopt_vectors(b, evaluator.inputs, (m, n), comm, "b", labels.columns)
        sizes = normalized(comm, left.T, "z")[1]
        result = evaluator.evaluate(functions, right, atol=evaluator.options.atol / (sizes.max() or 1))
    with np.errstate(over="ignore", invalid="ignore"):
        value = comm.sum(inner(left.conj().T, result.y.T))
        # Cauchy-Schwarz, and the rounding of the sum.
        rounding = ROUNDING * max(1, comm.size / CHAIN)
        errors = np.array([entry.absolute_bound for entry in result.results])
        bound = np.outer(sizes, errors + rounding * normalized(comm, result.y.T)[1])
    if not np.isfinite(value).all():
        raise InputError("zᴴ f◇(A) b overflows: scale z or b down")
    warn_unless(result.converged, result.message)
    axes = 0 if one_left else slice(None), 0 if one_right and one_function else slice(None)
    return Form(
        value[axes],
        np.nan_to_num(bound, posinf=math.inf)[axes],
        replace(result, labels=labels.rows, _vector_names=None if one_right else range(right.shape[1])),
    )
