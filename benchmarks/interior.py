"""The rows of ``make bench`` for functions that are hard inside the spectrum.

They run on a disordered lattice and on a public mesh. Features lie where the spectrum is crowded, and gaps,
widths and times are in units of its width. This process computes the answers, and the trials read them.
"""

from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import scipy.sparse as sp

from benchmarks import oracles
from benchmarks.choices.problems import anderson, stored
from benchmarks.harness import Bench, present
from benchmarks.problems import NOT_CONVERGED, TOL
from gmfdist.parallel.random_vectors import gaussian

SIDE, MESH = 300, "field/shallow_water1.mat"
GAP = 1.05e-5
POLE_SETS = (5, True), (4, False), (3, True), (2, False)
"""The numbers of conjugate pairs that are listed by hand, and whether ∞ is listed with them."""
PATIENCE = 3
"""The multiple of the default's time after which listed poles are stopped."""
TIMED_TERMS = 3000
MANY = 200


class Matrix:
    def __init__(self, name, A, crowded):
        self.name, self.A, self.b = name, A, gaussian(0, range(A.shape[0]))
        self.low, self.high = oracles.ends(A)
        self.width = self.high - self.low
        self.crowded = self.low + crowded * self.width

    def threshold(self):
        """Return a point in a gap of the eigenvalues, and sign(A − point) b."""
        point = oracles.threshold(self.A, self.crowded, GAP * self.width, False)
        return point, oracles.sign(self.A, self.b, point, GAP * self.width)


def matrices(data):
    yield Matrix(f"Anderson {SIDE}²", anderson(f"{SIDE}x{SIDE}"), 0.4)
    if present(data / MESH):
        yield Matrix(f"`{Path(MESH).stem}`", stored(data / MESH), 0.15)


@contextmanager
def prepared(title, A, functions, exact, eigen=True):
    """Yield the ``Bench`` of a problem. With no ``exact`` answer, its trials are only timed."""
    with TemporaryDirectory() as folder:
        sp.save_npz(Path(folder, "A.npz"), A, compressed=False)
        if exact is not None:
            np.save(Path(folder, "exact.npy"), exact.reshape(len(exact), -1))
        yield Bench(title, "saved", folder=folder, functions=functions, eigen=eigen)


def on_both_backends(bench, who="**gmfdist**", beside=None):
    """Show the trials with default options, and return them. Ratios are to the first, or to ``beside``."""
    found = bench.trial(repeats=1), bench.trial(repeats=1, engine="scipy")
    bench.auto = beside or found[0]
    bench.show(who, found[0])
    bench.show("the same, SciPy backend", found[1])
    return found


def only_timed(matrix, beside, who, peer, factor=1, **settings):
    with prepared("", matrix.A, [], None) as bench:
        bench.auto, found = beside, bench.trial(peer, repeats=1, **settings)
        bench.show(who, found, factor)
    return found


def beside_listed_poles(bench, centre, gap, width):
    """The heights of the poles rise geometrically from the gap to the width, all on the poles' axis."""
    on_both_backends(bench)
    best = {"seconds": PATIENCE * bench.auto["seconds"], "capped": True, "note": "no set converged by then"}
    who = "poles by hand"
    for pairs, infinity in POLE_SETS:
        heights = np.geomspace(gap, width / 2, 2 * pairs + 1)[1::2]
        poles = [str(complex(centre, sign * height)) for height in heights for sign in (1, -1)]
        poles += ["inf"] * infinity
        found = bench.trial("listed", cap=best["seconds"], repeats=1, poles=poles, max_steps=1000)
        if found["error"] <= TOL and NOT_CONVERGED not in found["note"]:
            best, who = found, f"best poles by hand, {pairs} pairs" + " and ∞" * infinity
    bench.show(who, best)


def _on_eigenvalues(matrix):
    A, b, (mu, sign) = matrix.A, matrix.b, matrix.threshold()
    for name, f, exact in (
        ("projector", f"z<{mu}", (b - sign) / 2),
        ("`abs`", f"abs(z{-mu:+})", A @ sign - mu * sign),
    ):
        with prepared(f"{name}, {matrix.name}", A, [f], exact) as bench:
            beside_listed_poles(bench, mu, GAP * matrix.width, matrix.width)


def _on_singular_values(matrix):
    """Those of a symmetric A that exceed t belong to its eigenvalues above t and below −t."""
    A, b, indefinite = matrix.A, matrix.b, matrix.low < 0
    least, greatest = max(matrix.low, 0), max(matrix.high, -matrix.low)
    gap = GAP * (greatest - least)
    t = oracles.threshold(A, abs(matrix.crowded), gap, indefinite)
    above = (b + oracles.sign(A, b, t, gap)) / 2
    below = (b - oracles.sign(A, b, -t, gap)) / 2 if indefinite else 0
    hard = A @ (above + below)
    for name, exact in (("soft", hard - t * (above - below)), ("hard", hard)):
        with prepared(f"`{name}`, {matrix.name}", A, [f"{name}({t})"], exact, eigen=False) as bench:
            beside_listed_poles(bench, t**2, 2 * t * gap, greatest**2 - least**2)


def thresholds(data):
    for matrix in matrices(data):
        _on_eigenvalues(matrix)
        _on_singular_values(matrix)


def _fermi(matrix, exponent, exact):
    beta = 10.0**exponent / matrix.width
    f = f"1/(1+exp({beta}*(z{-matrix.crowded:+})))"
    return prepared(f"Fermi, β · width = 1e{exponent}, {matrix.name}", matrix.A, [f], exact)


def fermi(data):
    for matrix in matrices(data):
        A, b, mu, interval = matrix.A, matrix.b, matrix.crowded, (matrix.low, matrix.high)
        for exponent in (2, 3, 4):
            beta = 10.0**exponent / matrix.width
            exact, degree = oracles.fermi_by_chebyshev(A, b, beta, mu, TOL)
            with _fermi(matrix, exponent, exact) as bench:
                on_both_backends(bench)
                series = bench.trial("chebyshev", repeats=1, beta=beta, mu=mu, ends=interval, degree=degree)
                bench.show("Chebyshev series", series)

        # The last series ends where its tail is as small as that of the one before.
        tail = oracles.tails(oracles.series(oracles.fermi(beta, mu), interval))[degree]
        beta = 1e5 / matrix.width
        degree = int((oracles.tails(oracles.series(oracles.fermi(beta, mu), interval)) > tail).sum())
        with _fermi(matrix, 5, oracles.fermi_by_poles(A, b, beta, mu)) as bench:
            on_both_backends(bench)
        who = f"Chebyshev series, extrapolated to degree {degree}"
        settings = {"beta": beta, "mu": mu, "ends": interval, "degree": TIMED_TERMS}
        only_timed(matrix, bench.auto, who, "chebyshev", degree / TIMED_TERMS, **settings)


def _green(energy):
    return f"1/({energy.real}+{energy.imag}j-z)"


def green(data):
    for matrix in matrices(data):
        energy = complex(matrix.crowded, 1e-4 * matrix.width)
        exact = oracles.green(matrix.A, matrix.b, energy)
        with prepared(f"1/(E + iη − z), {matrix.name}", matrix.A, [_green(energy)], exact) as bench:
            on_both_backends(bench)
            for who, pivots in (("`splu`", True), ("`splu`, symmetric and without pivoting", False)):
                bench.show(who, bench.trial("splu", cap=30, repeats=1, energy=str(energy), pivots=pivots))


def sign(data):
    """Each matrix is shifted so that 0 lies in a gap. Its polar factor is then its sign."""
    for matrix in matrices(data):
        mu, exact = matrix.threshold()
        A = sp.csr_array(oracles.shifted(matrix.A, mu))
        with prepared(f"`sign(z)`, {matrix.name}, shifted", A, ["sign(z)"], exact) as bench:
            first, _ = on_both_backends(bench)
        with prepared("", A, ["polar"], exact, eigen=False) as bench:
            on_both_backends(bench, "gmfdist's `polar`", first)


def _beside_the_hardest(matrix, title, functions, formula, hardest):
    exact = oracles.by_chebyshev(matrix.A, matrix.b, formula)
    with prepared(f"{MANY} {title}, {matrix.name}", matrix.A, functions, exact) as bench:
        together = on_both_backends(bench)
    with prepared("", matrix.A, [functions[hardest]], exact[:, hardest]) as bench:
        alone = on_both_backends(bench, "the hardest alone", together[0])
    del exact  # The trial below needs the memory.
    steps = int(together[0]["note"].split()[0])
    forming = only_timed(matrix, together[0], "forming the vectors", "forming", count=MANY, steps=steps)
    for backend, whole, one in zip(("", ", SciPy backend"), together, alone, strict=True):
        rest = whole["seconds"] - forming["seconds"]
        note = f"{rest / one['seconds']:.2g} times the hardest alone"
        bench.show(f"all, less forming the vectors{backend}", {"seconds": rest, "note": note})


def many(data):
    """The hardest energy for polynomials is the one in the middle, and the hardest time is the last."""
    for matrix in matrices(data):
        energies = np.linspace(matrix.low, matrix.high, MANY) + 1e-2j * matrix.width
        times = np.linspace(0, 2000 / matrix.width, MANY + 1)[1:]
        for family in (
            ("energies", list(map(_green, energies)), lambda z, e=energies: 1 / (e[:, None] - z), MANY // 2),
            ("times", [f"exp(-{t}j*z)" for t in times], lambda z, t=times: np.exp(-1j * t[:, None] * z), -1),
        ):
            _beside_the_hardest(matrix, *family)


INTERIOR = thresholds, fermi, green, sign, many
