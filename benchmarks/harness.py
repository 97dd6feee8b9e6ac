"""Run the trials of the speed benchmark, each in a process of its own, and print their rows."""

import json
import math
import os
import signal
import subprocess
import sys

from benchmarks.problems import TOL

RESTARTS = (30, 60, 120)
RESTARTED = {"mfn": "SLEPc MFN", "funm": "`funm_multiply_krylov`"}


def launch(module, ranks, *words, threads=1):
    """Only its own timer may end it early."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, "-m", module, *words],
        env={**os.environ, "OPENBLAS_NUM_THREADS": str(threads), "OMP_NUM_THREADS": str(threads)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode not in (0, -signal.SIGALRM):
        sys.exit(f"{module} {' '.join(words)} failed:\n{done.stderr}")
    return done


class Bench:
    """The trials on one problem."""

    def __init__(self, title, kind, **problem):
        self.title, self._order = title, {"kind": kind, "problem": problem}

    def trial(self, peer="ours", ranks=1, threads=1, cap=900, repeats=3, **settings):
        """With no ``repeats``, the first run counts."""
        order = {**self._order, "peer": peer, "settings": settings, "cap": cap, "repeats": repeats}
        done = launch("benchmarks.trial", ranks, json.dumps(order), threads=threads)
        if done.returncode:
            return {"seconds": cap, "capped": True, "error": math.inf, "note": ""}
        found = json.loads(done.stdout.splitlines()[-1])
        if peer == "ours" and not found.get("error", 0) <= TOL:
            sys.exit(f"gmfdist is off by {found['error']:.1e} on {self.title}, with {settings}")
        return found

    def show(self, who, found, factor=1):
        seconds, over = factor * found["seconds"], "over " * found.get("capped", False)
        error = "" if over or "error" not in found else f"{found['error']:.1e}"
        ratio = seconds / self.auto["seconds"]
        print(
            f"| {self.title} | {who} | {over}{seconds:.3g} | {over}{ratio:.3g} | {error} | {found['note']} |"
        )
        self.title = ""

    def ours(self, *by_hand, on_scipy=True):
        self.auto = self.trial()
        self.show("**gmfdist**", self.auto)
        if by_hand:
            found, best = min(((self.trial(**s), s) for s in by_hand), key=lambda pair: pair[0]["seconds"])
            flags = " ".join(f"--{name}={value}" for name, value in best.items())
            self.show(f"best fixed flags, `{flags}`", found)
        if on_scipy:
            self.show("SciPy backend", self.trial(engine="scipy"))

    def restarted(self, cap):
        """The best of a few restart lengths, among those that reach the tolerance."""
        for peer, who in RESTARTED.items():
            runs = [self.trial(peer, cap=cap, repeats=1, restart=length) for length in RESTARTS]
            self.show(who, min(runs, key=lambda run: (run["error"] > TOL, run["seconds"])))


def present(path):
    if not path.exists():
        print(f"Give DATA=FOLDER for the rows on public matrices: {path} is missing.", file=sys.stderr)
    return path.exists()
