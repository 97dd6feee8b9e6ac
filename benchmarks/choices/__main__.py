"""The default choice of method beside each method alone: ``make bench-choices``.

Each problem is run by default, and then with every method forced. A forced method is stopped once it has
taken twice as long as the best so far, so one that is slower than the default may go untimed. The default's
ratio is then taken as 1. Times are processor seconds on one thread, and short runs count by the better of
two.
If a forced method wins, it and the default both run once more, and the better time of each counts.
"""

import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.choices.problems import problems
from benchmarks.choices.trials import measure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the problems whose names have one of these")
    parser.add_argument("--data", type=Path, default=Path(), help="a folder that holds matrices/ and field/")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    chosen = [each for each in problems(args.data) if any(word in str(each) for word in args.words or [""])]
    print("| problem | default, s | best forced | its s | ratio |\n|---|--:|---|--:|--:|", flush=True)
    rows = []
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for row in pool.map(partial(measure, data=args.data, engine=args.engine), chosen):
            rows.append(row)
            ratio = f"{row.ratio:.2f}" if row.seconds < math.inf else "none"
            print(
                f"| {row.problem} | {row.seconds:.3g} | {row.best} | {row.best_seconds:.3g} | {ratio} |",
                flush=True,
            )
    solved = [row for row in rows if row.seconds < math.inf]
    lost = [row.problem for row in rows if row.best_seconds < row.seconds == math.inf]
    worst = max(solved, key=lambda row: row.ratio)
    print(
        f"\nOf {len(rows)} problems the default solved {len(solved)}, and only a forced method {lost or 0}."
    )
    mean = math.exp(np.mean([math.log(row.ratio) for row in solved]))
    print(
        f"Its time over the best: {mean:.2f} in the geometric mean, and {worst.ratio:.2f} on {worst.problem}."
    )
    return int(bool(lost))


if __name__ == "__main__":
    sys.exit(main())
