"""The main job, checked against a known answer: the polar factor of the gradient of a 500×500 grid."""

import importlib.util
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.fft import dstn

N, TOL = 500, 1e-8


def exact(b):
    """A (AᵀA)^(−1/2) b. AᵀA is the grid's Laplacian, which the sine transform diagonalises."""
    along = 2 * np.sin(np.pi / 2 * np.arange(1, N + 1) / (N + 1))
    sigma = np.hypot(along[:, None], along)
    x = dstn(dstn(b.reshape(N, N), 1, norm="ortho") / sigma, 1, norm="ortho")
    return np.concatenate([np.diff(x, axis=axis, prepend=0, append=0).ravel() for axis in (0, 1)])


def main():
    parallel = importlib.util.find_spec("petsc4py") and shutil.which("mpiexec")
    if not parallel:
        print("PETSc or mpiexec is missing, so this runs in one process.")
    words = ["-m", "gmfdist", "run", "--matrix", f"gallery:gradient:{N}x{N}", "--function", "polar"]
    words += ["--vector", "b.npy", "--out", "y.npy"]
    launcher = ["mpiexec", "-n", "2"] if parallel else []
    print("$", shlex.join([*launcher, "python", *words]), flush=True)

    b = np.random.default_rng(0).standard_normal(N * N)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "b.npy"), b)
        if code := subprocess.run([*launcher, sys.executable, *words], cwd=folder).returncode:
            sys.exit(code)
        y, wanted = np.load(Path(folder, "y.npy")), exact(b)
    error = np.linalg.norm(y - wanted) / np.linalg.norm(wanted)
    print(f"true error {error:.1e}, against the sine transform; the tolerance was {TOL:g}")
    if not error <= TOL:
        sys.exit("the result is outside the tolerance")
    print("Next: . .venv/bin/activate && gmfdist --help")


if __name__ == "__main__":
    main()
