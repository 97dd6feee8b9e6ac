"""The sweep of matrices as people build them: ``make sweep-realistic`` prints its table in docs/accuracy.md.

Where a result falls short and names a tolerance that would do, the call is made again with that.
"""

import argparse
import signal
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context

from tests.realistic.cases import METHODS, Outcome, advised, calls, judge
from tests.realistic.families import FAMILIES

STATES = "converged", "not converged", "refused", "out of time"
ROWS = "apply", "bilinear", "trace", "diagonal", *METHODS, "small", "large", "advice followed", "all"


class OutOfTime(BaseException):
    """A hopeless call on a large matrix can take minutes to give up."""


def _out_of_time(*_):
    raise OutOfTime


def _judged(call, outcome, limit):
    signal.signal(signal.SIGALRM, _out_of_time)
    with suppress(OutOfTime):
        signal.alarm(limit)
        judge(call, outcome)
        signal.alarm(0)
    return outcome


def run_matrix(count, limit, seed):
    outcomes = []
    for call, outcome in calls(seed, count):
        outcomes.append(_judged(call, outcome, limit))
        if outcome.advice:
            again = Outcome(f"{outcome.label}, as advised: {outcome.advice}", ("advice followed",))
            outcomes.append(_judged(advised(call, outcome.advice), again, limit))
    return outcomes


def table(outcomes, rows):
    print(f"| kind | calls | {' | '.join(STATES)} | false assumption | faults |\n|---{'|--:' * 7}|")
    for row in rows:
        own = [each for each in outcomes if row in (*each.rows, "all")]
        states = Counter(each.state for each in own)
        flags = [(each.excused, bool(each.fault)) for each in own]
        cells = len(own), *(states[state] for state in STATES), *map(sum, zip(*flags, strict=True))
        print(f"| {row} | {' | '.join(map(str, cells))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--matrices", type=int, default=17 * len(FAMILIES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--calls", type=int, default=20, help="on each small matrix")
    parser.add_argument("--limit", type=int, default=10, help="seconds for each call; 0 for no limit")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="list every call, and count by family")
    args = parser.parse_args()
    seeds, outcomes = range(args.first, args.first + args.matrices), []
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for some in pool.map(partial(run_matrix, args.calls, args.limit), seeds):
            outcomes += some
            for each in (each for each in some if each.fault or each.excused or args.verbose):
                verdict = each.fault or "a false assumption" * each.excused or "fine"
                print(f"{each.label}: {each.state} in {each.seconds:.2f} s; {verdict}", flush=True)
    table(outcomes, [*(family.__name__ for family in FAMILIES if args.verbose), *ROWS])
    return int(any(each.fault for each in outcomes))


if __name__ == "__main__":
    sys.exit(main())
