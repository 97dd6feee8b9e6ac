"""`gmfdist submit` against one `gmfdist run` a job, and the cost of planning. Prints a Markdown table."""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import scipy.io

from gmfdist.io.gallery import problem
from gmfdist.jobs.launcher import Launcher, environment

FUNCTIONS = {
    "sqrt": np.sqrt,
    "polar": np.ones_like,
    "pinv": lambda z: 1 / z,
    "sinh": np.sinh,
    "tikhonov(0.1)": lambda z: z / (z**2 + 0.01),
    "tikhonov(0.01)": lambda z: z / (z**2 + 1e-4),
    "log(1+z)": np.log1p,
    "exp(-z)": lambda z: np.exp(-z),
    "z^0.25": lambda z: z**0.25,
    "sqrt(z)*log(1+sqrt(z))": lambda z: np.sqrt(z) * np.log1p(np.sqrt(z)),
}
POLES = ("auto", "zolotarev:4")
TOL = 1e-8


def timed(folder, *words, ranks=1):
    command = Launcher.parse("auto").command(ranks, "gmfdist", list(map(str, words)))
    began = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment(), capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"gmfdist {words[0]} ended with {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - began


def job_file(folder, name, **job):
    lines = [f'out = "{name}"', "[[job]]", *(f"{key} = {json.dumps(value)}" for key, value in job.items())]
    (folder / f"{name}.toml").write_text("\n".join(lines))
    return f"{name}.toml"


def sweep(folder, grid, ranks, workers):
    known = problem(f"gallery:gradient:{grid}x{grid}")
    scipy.io.mmwrite(folder / "A.mtx", known.block().local)
    vectors = [f"b{k}.npy" for k in range(10)]
    for seed, name in enumerate(vectors):
        np.save(folder / name, np.random.default_rng(seed).standard_normal(known.shape[1]))
    axes = {"function": list(FUNCTIONS), "vector": vectors, "poles": POLES}
    file = job_file(folder, "sweep", matrix="A.mtx", ranks=ranks, tol=TOL, **axes)
    together = timed(folder, "submit", file, "--workers", workers)
    jobs = json.loads((folder / "sweep" / "index.json").read_text())["jobs"]
    worst = 0.0
    for job in jobs:
        exact = known.exact(FUNCTIONS[job["function"]], np.load(folder / job["vector"]))
        worst = max(
            worst, np.linalg.norm(np.load(folder / "sweep" / job["out"]) - exact) / np.linalg.norm(exact)
        )
    if not worst <= TOL:
        sys.exit(f"a result is off by {worst:.1e}")

    def one_run(numbered):
        number, (function, poles) = numbered
        inputs = ["--matrix", "A.mtx", "--function", function, "--vector", vectors[number % 10]]
        outputs = ["--out", f"y{number}.npy", "--report", f"y{number}.json"]
        return timed(folder, "run", *inputs, "--poles", poles, "--tol", TOL, *outputs, ranks=ranks)

    with ThreadPoolExecutor(workers) as pool:
        sample = list(pool.map(one_run, enumerate(itertools.product(FUNCTIONS, POLES))))
    apart = np.mean(sample) * len(jobs) / workers
    yield (
        f"{len(jobs)} jobs, one `gmfdist run` each, {workers} at a time (from {len(sample)} of them)",
        f"{apart:.0f} s",
    )
    yield f"the same through `gmfdist submit --workers {workers}`", f"{together:.1f} s"
    yield "ratio", f"{apart / together:.1f}"
    yield "largest error against the exact answers", f"{worst:.1e}"
    yield "rerun with nothing to do", f"{timed(folder, 'submit', file):.1f} s"


def planning(folder):
    functions = [f"tikhonov({k / 100})" for k in range(1, 101)]
    vectors = [f"v{k}.npy" for k in range(100)]
    for seed, name in enumerate(vectors):
        np.save(folder / name, np.random.default_rng(seed).standard_normal(9))
    file = job_file(folder, "many", matrix="gallery:gradient:3x3", function=functions, vector=vectors)
    yield "10,000 jobs on a 3×3 grid: `--dry-run`", f"{timed(folder, 'submit', file, '--dry-run'):.1f} s"
    yield "computing them", f"{timed(folder, 'submit', file):.1f} s"
    yield "rerun with nothing to do", f"{timed(folder, 'submit', file):.1f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=200)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--workers", type=int, help="default: cores / ranks")
    args = parser.parse_args()
    workers = args.workers or max(1, os.cpu_count() // args.ranks)
    print(f"| {args.grid}×{args.grid} grid, `ranks = {args.ranks}`, {os.cpu_count()} cores | |\n|---|---:|")
    with tempfile.TemporaryDirectory() as name:
        for row in itertools.chain(sweep(Path(name), args.grid, args.ranks, workers), planning(Path(name))):
            print("| {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
