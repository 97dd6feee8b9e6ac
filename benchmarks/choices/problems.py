"""The problems of ``make bench-choices``: kinds of matrix, times kinds of f, times 1, 50 or 400 vectors.

Every matrix is scaled to a norm of about 1, so that one f means the same on all of them.
"""

from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist import io
from gmfdist.io import gallery
from gmfdist.parallel import SERIAL

MANY, VERY_MANY = 50, 400


def gradient(shape):
    return gallery.problem(f"gallery:gradient:{shape}").block().local


def laplacian(shape):
    return sp.csr_array(gradient(shape).T @ gradient(shape))


def anderson(shape):
    """Hopping on a grid, and a random potential."""
    L = laplacian(shape)
    return sp.csr_array(L + sp.diags(np.random.default_rng(0).uniform(-1, 1, L.shape[0]) - L.diagonal()))


def graph(nodes):
    """A directed graph whose degrees follow a power law."""
    ends = (nodes * np.random.default_rng(0).random((2, 8 * nodes)) ** 3).astype(int)
    return sp.csr_array((np.ones(8 * nodes), tuple(ends)), (nodes, nodes)).sign()


def graded(order):
    """A banded matrix whose singular values spread over four decades."""
    rng = np.random.default_rng(0)
    band = sp.diags([np.ones(order), *rng.uniform(-0.3, 0.3, (2, order))], [0, 1, 5], (order, order + 5))
    return sp.csr_array(band.T @ sp.diags(np.geomspace(1e-4, 1, order)))


def stored(file):
    return sp.csr_array(io.read_matrix(str(file), SERIAL).block.local)


GENERAL = {
    "polar": "polar",
    "pinv": "pinv",
    "sinh": "sinh(3*z)",
    "Tikhonov": "tikhonov(1e-3)",
    "wave": "sin(100*z)",
    "filter": "z/(1+exp(60*(z-0.5)))",
    "threshold": "soft(0.3)",
}
LEADING = {"high threshold": "soft(0.2)", "leading projector": "z>0.25"}
"""Functions that keep only the outlying singular values of a graph."""
HERMITIAN = {
    "inverse root": "z^-0.5",
    "log": "log(1e-4+z)",
    "heat": "exp(-1e4*z)",
    "Fermi": "1/(1+exp(160*(z-0.5)))",
    "peak": "exp(-((z-0.5)/0.01)^2)",
    "Schrödinger": "exp(-100j*z)",
    "projector": "z>0.31",
}
INTERIOR = {
    "lower projector": "z<0.1234",
    "abs": "abs(z-0.1234)",
    "hard": "hard(0.1234)",
    "soft": "soft(0.1234)",
    "low hard": "hard(0.001234)",
    "low soft": "soft(0.001234)",
    "band-pass": "(z>0.1234)*(z<0.2345)",
    "steep Fermi": "1/(1+exp(2e4*(z-0.1234)))",
    "Green": "1/(0.1234+1e-4j-z)",
}
"""Functions that are hard well inside the spectrum, of eigenvalues or of singular values."""
_SMOOTH, _INDEFINITE = tuple(GENERAL)[:-1], ("Fermi", "peak", "Schrödinger")


class Matrix(NamedTuple):
    make: partial
    one: tuple
    """The functions that are applied to one vector."""
    many: tuple = ()
    """Those that are applied to many."""
    eigen: bool = False
    matrix_free: bool = False
    very_many: tuple = ()


GENERATED = {
    "gradient 32²": Matrix(partial(gradient, "32x32"), tuple(GENERAL), ("polar", "sinh", "threshold")),
    "gradient 100²": Matrix(
        partial(gradient, "100x100"), (*_SMOOTH, "hard", "band-pass"), ("polar", "Tikhonov")
    ),
    "gradient 250²": Matrix(partial(gradient, "250x250"), _SMOOTH),
    "gradient 20²": Matrix(partial(gradient, "20x20"), ("polar", "sinh"), very_many=("polar", "sinh")),
    "gradient 550²": Matrix(partial(gradient, "550x550"), ("polar", "sinh")),
    "gradient 10³": Matrix(partial(gradient, "10x10x10"), tuple(GENERAL), ("polar", "pinv")),
    "gradient 22³": Matrix(partial(gradient, "22x22x22"), (*_SMOOTH, "soft"), ("polar", "sinh")),
    "gradient 67³": Matrix(partial(gradient, "67x67x67"), ("polar", "sinh")),
    "strip 250×4": Matrix(partial(gradient, "250x4:fixed,free"), tuple(GENERAL), ("polar", "pinv")),
    "strip 2500×8": Matrix(partial(gradient, "2500x8:fixed,free"), (*_SMOOTH, "hard"), ("pinv", "Tikhonov")),
    "strip 12500×8": Matrix(partial(gradient, "12500x8:fixed,free"), ("polar", "pinv", "Tikhonov")),
    "graph 1e3": Matrix(partial(graph, 1000), tuple(GENERAL), ("sinh", "Tikhonov")),
    "graph 4e3": Matrix(partial(graph, 4000), ("hard", "soft"), tuple(LEADING), very_many=("threshold",)),
    "graph 3e4": Matrix(partial(graph, 30_000), ("sinh", "wave", "filter", "threshold"), ("sinh", *LEADING)),
    "graph 3e5": Matrix(partial(graph, 300_000), ("sinh",)),
    "graded 1e3": Matrix(partial(graded, 1000), tuple(GENERAL), ("polar", "Tikhonov")),
    "graded 3e4": Matrix(partial(graded, 30_000), (*_SMOOTH, "soft")),
    "matrix-free 60²": Matrix(partial(gradient, "60x60"), _SMOOTH, matrix_free=True),
    "Laplacian 32²": Matrix(partial(laplacian, "32x32"), tuple(HERMITIAN), ("inverse root", "Fermi"), True),
    "Laplacian 60²": Matrix(partial(laplacian, "60x60"), tuple(HERMITIAN)[:-1], ("heat", "peak"), True),
    "Laplacian 80²": Matrix(
        partial(laplacian, "80x80"), (), ("inverse root", "log"), True, very_many=("inverse root", "Fermi")
    ),
    "Laplacian 250²": Matrix(partial(laplacian, "250x250"), tuple(HERMITIAN)[:-1], (), True),
    "Laplacian 25³": Matrix(partial(laplacian, "25x25x25"), tuple(HERMITIAN)[:-1], ("inverse root",), True),
    "Laplacian 1000×4": Matrix(
        partial(laplacian, "1000x4:fixed,free"), tuple(HERMITIAN)[:-1], ("log",), True
    ),
    "Laplacian 550²": Matrix(partial(laplacian, "550x550"), ("heat", "Fermi"), (), True),
    "matrix-free Laplacian 60²": Matrix(
        partial(laplacian, "60x60"), ("log", "heat", "Fermi"), (), True, True
    ),
    "Anderson 40²": Matrix(partial(anderson, "40x40"), (*_INDEFINITE, "projector"), ("Schrödinger",), True),
    "Anderson 60²": Matrix(partial(anderson, "60x60"), ("lower projector", "steep Fermi"), ("Green",), True),
    "Anderson 170²": Matrix(
        partial(anderson, "170x170"), (*_INDEFINITE, "lower projector", "steep Fermi", "Green"), (), True
    ),
    "Anderson 240²": Matrix(partial(anderson, "240x240"), ("abs", "Green"), (), True),
    "Anderson 20³": Matrix(
        partial(anderson, "20x20x20"), ("lower projector", "steep Fermi", "Green"), (), True
    ),
    "Anderson 2500×8": Matrix(partial(anderson, "2500x8"), ("abs", "band-pass", "steep Fermi"), (), True),
}
PUBLIC = {
    "matrices/well1850.mtx.gz": (tuple(GENERAL), ("polar",)),
    "matrices/orsirr_1.mtx": (("polar", "Tikhonov", "filter", "threshold"),),
    "matrices/wiki-Vote.txt.gz": (("sinh", "Tikhonov", "filter", *LEADING), tuple(LEADING)),
    "matrices/lp_cre_a.mat": (("polar", "Tikhonov", "wave"),),
    "field/lp_stocfor3.mat": (("polar", "Tikhonov", "filter", "low hard", "low soft"),),
    "field/shallow_water1.mat": (("polar", "pinv", "wave"),),
    "matrices/bcsstk13.mtx.gz": (("log", "heat", "Fermi"), (), True),
    "field/bcsstk16.mtx.gz": (("log", "heat", "Fermi", "lower projector", "band-pass", "Green"), (), True),
}


class Problem(NamedTuple):
    matrix: str
    function: str
    vectors: int

    def __str__(self):
        return f"{self.function}, {Path(self.matrix).name}" + f", {self.vectors} vectors" * (self.vectors > 1)


def matrices(data):
    public = {name: Matrix(partial(stored, data / name), *rest) for name, rest in PUBLIC.items()}
    return GENERATED | {name: matrix for name, matrix in public.items() if (data / name).exists()}


def problems(data):
    return [
        Problem(name, function, vectors)
        for name, matrix in matrices(data).items()
        for vectors, functions in ((1, matrix.one), (MANY, matrix.many), (VERY_MANY, matrix.very_many))
        for function in functions
    ]


@lru_cache(1)
def _scaled(name, data):
    A = matrices(data)[name].make()
    x = np.random.default_rng(0).standard_normal(A.shape[1])
    for _ in range(20):
        x = A.T @ (A @ (x / np.linalg.norm(x)))
    return A / np.linalg.norm(x) ** 0.5


def arguments(problem, data):
    """Return A, f and b, and the options that state the problem."""
    matrix, A = matrices(data)[problem.matrix], _scaled(problem.matrix, data)
    b = np.random.default_rng(1).standard_normal((A.shape[1], problem.vectors))
    f = (INTERIOR | LEADING | (HERMITIAN if matrix.eigen else GENERAL))[problem.function]
    return (sla.aslinearoperator(A) if matrix.matrix_free else A, f, b), {"eigen": matrix.eigen}
