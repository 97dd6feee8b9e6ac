"""A small study with known answers, and the processes that work on it."""

import json
import os
import secrets
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import scipy.io
import scipy.sparse

from tests.launch import ENVIRONMENT

FUNCTIONS = {
    "sqrt": np.sqrt,
    "pinv": lambda s: 1 / s,
    "sinh": np.sinh,
    "exp(1j*z)": lambda s: np.exp(1j * s),
    "z * exp( -z )": lambda s: s * np.exp(-s),
}
AWKWARD = "a b 'c' \"d\"; $(touch hit) `touch hit` $HOME %j é"


def toml(document):
    def table(values):
        return "".join(
            f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in values.items()
        )

    top = {name: value for name, value in document.items() if name not in ("defaults", "job")}
    jobs = "".join(f"[[job]]\n{table(job)}" for job in document["job"])
    return f"{table(top)}[defaults]\n{table(document.get('defaults', {}))}{jobs}"


class Study:
    """A folder with a 90×60 matrix, vectors and a job file."""

    def __init__(self, folder, vectors=2, prefix=""):
        folder.mkdir(exist_ok=True)
        self.folder, self.file, self.out = folder, folder / "jobs.toml", folder / "results"
        self.matrix, self.vectors = f"{prefix}A.mtx", [f"{prefix}b{k}.npy" for k in range(vectors)]
        random = np.random.default_rng(0)
        A = random.standard_normal((90, 60)) * (random.random((90, 60)) < 0.1) / 4 + np.eye(90, 60)
        with (folder / self.matrix).open("wb") as file:
            scipy.io.mmwrite(file, scipy.sparse.coo_array(A))
        self.svd = np.linalg.svd(A, full_matrices=False)
        for name in self.vectors:
            np.save(folder / name, random.standard_normal(60))
        self.tag = secrets.token_hex(8)
        self.environment = {**ENVIRONMENT, "GMFDIST_TEST_TAG": self.tag}

    def write(self, *jobs, **defaults):
        document = {"out": "results", "defaults": {"matrix": self.matrix, **defaults}, "job": jobs}
        self.file.write_text(toml(document), encoding="utf-8")
        return self.file

    def entries(self):
        return json.loads((self.out / "index.json").read_text())["jobs"]

    def report(self, entry):
        return json.loads((self.out / entry["report"]).read_text())

    def assert_right(self, entries):
        assert entries
        U, sigma, Vh = self.svd
        for entry in entries:
            assert entry["status"] == "done", entry
            f = FUNCTIONS[entry["function"]]
            F = Vh.T * f(sigma**2) @ Vh if entry["options"].get("gram") else U * f(sigma) @ Vh
            F = F.T if entry["options"]["transpose"] else F
            b = np.ones(F.shape[1]) if entry["vector"] == "ones" else np.load(self.folder / entry["vector"])
            y, exact = np.load(self.out / entry["out"]), F @ b
            assert (y.shape, y.dtype) == (exact.shape, exact.dtype)
            error = np.linalg.norm(y - exact, axis=0) / np.linalg.norm(exact, axis=0)
            assert np.all(error <= entry["options"]["tol"]), entry

    def finished(self):
        """What identifies the very files of each complete result."""
        reports = self.out.glob("data/[0-9a-f]*.json")
        files = [path for report in reports for path in (report, report.with_suffix(".npy"))]
        return {(path.name, path.stat().st_ino, path.stat().st_mtime_ns) for path in files}

    def logs(self):
        return sorted(self.out.glob("logs/*.*.log"))

    def processes(self):
        """All that were started with this study's environment, whoever their parent is by now."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("GMFDIST_TEST_TAG") == self.tag:
                    found.append(process)
        return found

    def ranks(self):
        found = []
        for process in self.processes():
            with suppress(psutil.Error):
                if process.cmdline()[1:4] == ["-P", "-m", "gmfdist.cli.submit_ranks"]:
                    found.append(process)
        return found

    @contextmanager
    def started(self, *words, through=()):
        """A Python process in the background, as a terminal's foreground job."""
        process = subprocess.Popen(
            [*through, sys.executable, *map(str, words)],
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
            # Tests that run in a shell's background inherit an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)
            process.stderr.close()
            process.wait()

    def submitting(self, *flags, **how):
        return self.started("-m", "gmfdist", "submit", self.file, *flags, **how)

    def submit(self, *flags, code=0, **how):
        with self.submitting(*flags, **how) as process:
            said = process.communicate(timeout=200)[1]
        assert process.returncode == code, said
        assert "Traceback" not in said, said
        return said

    def before_step(self, step, statement):
        """Have every process that computes run a statement before this step. It may use ``signal``."""
        hooks = self.folder.parent / "hooks"
        hooks.mkdir(exist_ok=True)
        (hooks / "sitecustomize.py").write_text(
            "import signal, sys\n"
            "if sys.orig_argv[1:4] in (['-P', '-m', 'gmfdist.cli.submit_ranks'], ['-m', 'gmfdist', 'run']):\n"
            "    from tests.checkpoints.signalled import before_step\n"
            f"    before_step({step}, lambda: {statement})\n"
        )
        self.environment["PYTHONPATH"] = os.pathsep.join([str(hooks), str(Path(__file__).parents[2])])

    def freeze_midway(self, earlier):
        """Once there is a new result, suspend the ranks, so that whatever happens next happens mid-run."""
        ranks = until(lambda: self.finished() > earlier and self.ranks())
        for rank in ranks:
            rank.suspend()
        assert len(self.finished()) < 2 * len(self.entries())
        return ranks


def until(condition, seconds=120, pause=0.05):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return value
