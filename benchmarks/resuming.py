"""The table of ``make bench-ranks`` on runs that are stopped three times. Each part is a fresh process.

As a program, this is one such part: ``STEP WORD…`` is a command that gets SIGUSR1 before that step.
"""

import itertools
import json
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.graphs import LARGE
from benchmarks.harness import launch
from gmfdist import cli
from gmfdist.parallel.launched import launched_as
from gmfdist.planning.context import Context

_POLAR = "run --function polar --vector random:0 --matrix gallery:gradient:"
_LOG = "trace --function log(z) --tol 2e-4 --matrix gallery:gradient:"
_GRAPH = f"run --vector random:0 --matrix {LARGE[0]} --function"
PROBLEMS = {
    "polar, 100³: Lanczos": f"{_POLAR}100x100x100",
    "polar, 1000²: poles": f"{_POLAR}1000x1000",
    "polar, 300², 40 vectors: poles": f"{_POLAR}300x300 --vector VECTORS",
    "`sinh`, 3e7 entries: Lanczos": f"{_GRAPH} sinh({LARGE[1]}*z)",
    "Tikhonov, 3e7 entries: conjugate gradients": f"{_GRAPH} tikhonov(30) --transpose",
    "log-determinant, 100³: probes": f"{_LOG}100x100x100",
}


def part(step, *words):
    steps, before_a_step = itertools.count(), Context.before_a_step

    def hook(*arguments):
        if next(steps) == int(step):
            signal.raise_signal(signal.SIGUSR1)
        before_a_step(*arguments)

    Context.before_a_step = hook
    code = cli.main(words)
    if launched_as()[0] == 0:
        print(code, next(steps))


def _run(folder, ranks, step, words):
    """Return the report of a command, with its exit code, the steps that it took and its whole time."""
    report, began = Path(folder, "report.json"), time.perf_counter()
    done = launch("benchmarks.resuming", ranks, str(step), *words, "--quiet", "--report", str(report))
    code, steps = map(int, done.stdout.split())
    if code not in (0, 3):
        sys.exit(f"{' '.join(words)} failed:\n{done.stderr}")
    return json.loads(report.read_text()) | {
        "code": code,
        "steps": steps,
        "whole": time.perf_counter() - began,
    }


def _answer(report, out):
    return np.load(out) if out.exists() else np.array(report["trace"]["values"])


def _in_four(words, whole, exact, ranks):
    """Return the cells for a run that is stopped at each quarter of its steps."""
    with tempfile.TemporaryDirectory() as folder:
        parts, size, out = [], 0, Path(folder, "y.npy")
        words = [*words, "--checkpoint", f"{folder}/kept", *["--out", str(out)] * (words[0] == "run")]
        for each, step in zip(ranks, [whole["steps"] // 4] * 3 + [-1], strict=True):
            parts.append(_run(folder, each, step, words))
            size = max(size, sum(file.stat().st_size for file in Path(folder, "kept").iterdir()))
        apart = np.linalg.norm(_answer(parts[-1], out) - exact) / np.linalg.norm(exact)
    if parts[-1]["code"] or apart > 2 * whole["tol"]:
        sys.exit(
            f"{' '.join(words)} ended with {parts[-1]['code']}, and is {apart:.1e} from the run in one piece"
        )
    products, solves = (sum(each["counts"][name] for each in parts) for name in ("products", "solves"))
    solves = f", {solves / whole['counts']['solves']:.2f}" if whole["counts"]["solves"] else ""
    return f"{products / whole['counts']['products']:.2f}{solves}", sum(each["whole"] for each in parts), size


def resumed(args):
    heads = "products", "stopped 3 times", "on 2, 1, 2, 1 ranks", "seconds", "in 4 parts", "checkpoint, MB"
    print(f"\n| 2 ranks | {' | '.join(heads)} |\n|---|" + "--:|" * len(heads))
    for name, command in PROBLEMS.items():
        with tempfile.TemporaryDirectory() as folder:
            vectors, out = Path(folder, "B.npy"), Path(folder, "y.npy")
            np.save(vectors, np.random.default_rng(0).standard_normal((300**2, 40)))
            words = [str(vectors) if word == "VECTORS" else word for word in command.split()]
            whole = _run(folder, 2, -1, [*words, *["--out", str(out)] * (words[0] == "run")])
            alike, seconds, size = _in_four(words, whole, _answer(whole, out), (2, 2, 2, 2))
            changing = _in_four(words, whole, _answer(whole, out), (2, 1, 2, 1))[0]
        cells = (
            f"{whole['counts']['products']:,} | {alike} | {changing} | {whole['whole']:.3g} | {seconds:.3g}"
        )
        print(f"| {name} | {cells} | {size / 1e6:,.0f} |")


if __name__ == "__main__":
    part(*sys.argv[1:])
