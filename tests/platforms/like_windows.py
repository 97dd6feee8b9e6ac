"""Run gmfdist in a process that lacks what Windows lacks: ``python -m tests.platforms.like_windows FOLDER``.

The libraries are imported first, since on Windows they would have their own ways. Then the POSIX modules and
calls are taken away, and those that behave otherwise there are made to refuse what Windows refuses.
"""

import contextlib
import ctypes
import fcntl
import io
import os
import signal
import sys
import tempfile
from pathlib import Path

import h5py  # noqa: F401
import matplotlib.figure  # noqa: F401
import numpy as np
import psutil
import scipy.io
import scipy.sparse as sp
import threadpoolctl

MODULES = ("resource", "fcntl", "pwd", "grp", "termios", "tty", "pty", "petsc4py", "slepc4py", "mpi4py")
NAMES = {
    os: "sysconf pread pwrite readv writev fork getuid geteuid getpgid setsid killpg sched_getaffinity uname "
    "fchmod fdatasync posix_fallocate statvfs O_DIRECTORY O_TMPFILE O_NONBLOCK O_CLOEXEC RTLD_NOLOAD",
    signal: "SIGHUP SIGCHLD SIGUSR1 SIGUSR2 SIGPIPE SIGALRM alarm pthread_sigmask",
}


def refusing(call, refused, error):
    def checked(*arguments, **keywords):
        if refused(*arguments):
            raise error
        return call(*arguments, **keywords)

    return checked


def is_open(path, *_):
    return os.path.abspath(path) in {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}


def take_posix_away():
    threadpoolctl.threadpool_info()
    memory = psutil.virtual_memory()
    psutil.virtual_memory = lambda: memory  # On Linux it needs os.sysconf itself.
    sys.modules.update(dict.fromkeys(MODULES))
    for module, names in NAMES.items():
        for name in names.split():
            delattr(module, name)
    tempfile._O_TMPFILE_WORKS = False
    ctypes.CDLL = refusing(ctypes.CDLL, lambda name, *_: name is None, TypeError("no library without a name"))
    os.open = refusing(os.open, lambda path, *_: os.path.isdir(path), PermissionError("a folder"))
    os.replace = refusing(os.replace, is_open, PermissionError(13, "the file is open"))
    os.fsync = refusing(
        os.fsync, lambda file: not fcntl.fcntl(file, fcntl.F_GETFL) & 3, OSError(9, "read-only")
    )
    np.longdouble, np.clongdouble = np.float64, np.complex128
    del np.float128, np.complex256
    return memory.total


def command(words, code=0):
    from gmfdist.cli import main

    with contextlib.redirect_stdout(said := io.StringIO()), contextlib.redirect_stderr(said):
        assert main(words.split()) == code, words + "\n" + said.getvalue()
    return said.getvalue()


def library(A, b, exact):
    import gmfdist

    sigma = np.linalg.svd(A.toarray(), compute_uv=False)
    for options in ({}, {"poles": "zolotarev:4", "solver": "direct"}):
        np.testing.assert_allclose(gmfdist.apply(A, "polar", b, tol=1e-10, **options).y, exact, atol=1e-8)
    np.testing.assert_allclose(gmfdist.trace(A, "z").value, sigma.sum(), rtol=0.01)
    assert gmfdist.network([("ann", "bo"), ("bo", "cy")]).converged


def commands(exact):
    from gmfdist.io import MATRIX_EXTENSIONS, read_matrix

    for extension in MATRIX_EXTENSIONS:
        command(f"convert A.mtx B{extension}")
        command(f"run --matrix B{extension} --function polar --vector b.npy --out y.csv --report y.json")
        np.testing.assert_allclose(read_matrix("y.csv").block.local[:, 0], exact, atol=1e-6)
    Path("edges.csv").write_text("source,target\nann,bo\nbo,cy\n")
    command("network edges.csv --out scores.csv")
    command("run --matrix A.mtx --function sqrt --plot bound.png")
    command("regularize --matrix A.mtx --vector y.csv --lambda 0.1 --out x.h5")
    command("trace --matrix A.mtx --function z")
    command("diagonal --matrix A.mtx --function z --out diagonal.npy")
    command("info A.mtx")
    assert "1 rank       ok" in command("doctor")
    command(f"status {Path(__file__).parents[1]}/compatibility/release1/study/results", code=3)
    assert "submit needs Linux" in command("submit jobs.toml", code=2)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    A, b = sp.random(300, 200, 0.03, random_state=0), np.cos(np.arange(200.0))
    U, _, Vh = np.linalg.svd(A.toarray(), full_matrices=False)
    scipy.io.mmwrite("A.mtx", A)
    np.save("b.npy", b)
    assert "gmfdist" not in sys.modules
    memory = take_posix_away()

    from gmfdist.parallel.memory import own_pool

    assert own_pool(Path("no such folder")).size == memory
    library(A, b, U @ (Vh @ b))
    commands(U @ (Vh @ b))
    print("all checked")
