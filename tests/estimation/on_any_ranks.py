"""Each way to a trace or a diagonal that involves the engine, with A split over some ranks."""

import numpy as np
import scipy.sparse as sp

import gmfdist
from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock
from tests.estimation.problems import (
    STEPS,
    assert_counted,
    assert_holds,
    diagonal_of,
    factors,
    hermitian,
    lattice,
    says,
    spectrum,
)


def spread(A, world):
    rows = (comm := Comm(world)).share(A.shape[0])
    return RowBlock(A[rows.start : rows.stop], A.shape, rows.start, comm)


def exact_sums(world):
    sigma = np.geomspace(1e-3, 1, 3000)
    for complex_ in (False, True):
        A = spread(factors(sigma, 3100, complex_=complex_)[0], world)
        found = gmfdist.trace(A, ["2*log(z)", "z>0.1"], tol=1e-6, engine="petsc")
        assert_holds(found, [2 * np.log(sigma).sum(), np.sum(sigma > 0.1)], 1e-6)
        assert found.confidence == 1 and says(found, "determinant") and says(found, "inertia")
    assert_holds(gmfdist.trace(spread(sp.csr_array([[3.0, 4.0]]), world), "z", engine="petsc"), 5.0)


def interior_counts(world):
    for complex_ in (False, True):
        H, values = lattice(40, 46, complex_)
        found = gmfdist.trace(spread(H, world), list(STEPS), eigen=True, engine="petsc")
        assert_counted(found, [f(values).sum() for f in STEPS.values()])
        found = gmfdist.trace(spread(H, world), "z>1.3", engine="petsc")
        assert_counted(found, np.sum(abs(values) > 1.3))


def sampled_sums(world):
    sigma = spectrum("one-spike", 2000)
    for complex_ in (False, True):
        A = factors(sigma, 2100, complex_=complex_)[0]
        found = gmfdist.trace(spread(A, world), "z", engine="petsc", solver="iterative")
        assert_holds(found, sigma.sum())
        assert found.probes and says(found, "largest singular values were deflated")
    values = np.append(-8, np.linspace(-1, 1, 1999))
    found = gmfdist.trace(spread(hermitian(values)[0], world), "exp(-z)", eigen=True, engine="petsc")
    assert_holds(found, np.exp(-values).sum())


def diagonals(world):
    for n, options in ((40, {}), (1000, {"solver": "iterative", "tol": 0.2})):
        A, U, _ = factors(sigma := np.linspace(1, 1.2, n), n + 10)
        found = gmfdist.diagonal(spread(A, world), "1/(z+4)", transpose=True, engine="petsc", **options)
        values, errors = (np.concatenate(world.allgather(each)) for each in (found.values, found.errors))
        exact = 1 / 4 + diagonal_of(U, 1 / (sigma**2 + 4) - 1 / 4)
        assert (
            found.converged
            and (np.abs(values - exact) <= errors + 1e-15).all()
            and bool(found.probes) == (n > 40)
        )


CHECKS = [exact_sums, interior_counts, sampled_sums, diagonals]
