"""Which tuning constants matter: ``make bench-constants``.

Each constant is halved and doubled, on those problems that read it. It *moves* something if the steps, the
factorizations, the products, the solves or the outcome of any problem change, so no clock is involved. The
problems are those of ``make record`` and the smaller ones of ``make bench-choices``. They run on one rank
with ample memory, so a constant for many ranks, tight memory or huge matrices cannot show here.
"""

import argparse
import ast
import importlib
import signal
import sys
import time
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import gmfdist
from benchmarks.choices.problems import arguments, problems
from tests.accuracy import record

PACKAGE = Path(gmfdist.__file__).parent
TUNED = (
    "methods/*.py planning/*.py poles/*.py estimation/*.py applications/centrality.py workspace/shift.py "
    "error/criterion.py error/convergence.py error/refinement.py spectrum/ritz.py spectrum/counts.py "
    "spectrum/null_space.py spectrum/positive.py spectrum/probe.py"
)
SMALL = "32²", "10³", "250×4", "1e3", "60²", "40²", "1000×4", "2500×8"


def _choice(problem):
    given, options = arguments(problem, Path())
    return gmfdist.apply(*given, **options), None


CASES = record.CASES | {
    str(each): partial(_choice, each)
    for each in problems(Path())
    if each.matrix.endswith(SMALL) and each.vectors == 1
}


def work(name):
    """Return what a problem takes, or the error that it raises. One that takes ten seconds has changed."""
    signal.alarm(10)
    try:
        result = CASES[name]()[0]
    except Exception as error:
        return repr(error)
    finally:
        signal.alarm(0)
    return (
        result.reason,
        result.lower_end,
        result.recurrence,
        result.steps,
        result.factorizations,
        result.counts,
    )


def traced(name):
    """Return the work of a problem, and the lines of the package that it runs."""
    lines, prefix = set(), str(PACKAGE)

    def each_line(frame, event, argument):
        lines.add((frame.f_code.co_filename, frame.f_lineno))
        return each_line

    sys.settrace(lambda frame, *_: each_line if frame.f_code.co_filename.startswith(prefix) else None)
    try:
        return work(name), lines
    finally:
        sys.settrace(None)


def scaled(value, factor):
    """Return the value with all its numbers scaled, or None if it holds none."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return max(round(value * factor), 1) if isinstance(value, int) else value * factor
    if isinstance(value, dict):
        parts = {key: scaled(part, factor) for key, part in value.items()}
        return None if None in parts.values() else parts
    if isinstance(value, tuple):
        parts = [scaled(part, factor) for part in value]
        return None if None in parts else getattr(value, "_make", tuple)(parts)
    return None


def module_of(path):
    return importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))


def constants():
    """Yield each tuning constant's module and name, the modules that hold it, and the lines that read it."""
    reads = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Load):
                reads[node.id if isinstance(node, ast.Name) else node.attr].add((str(path), node.lineno))
    for path in (path for pattern in TUNED.split() for path in sorted(PACKAGE.glob(pattern))):
        module, body = module_of(path), ast.parse(path.read_text()).body
        assigned = (
            node for each in body if isinstance(each, ast.Assign) for node in ast.walk(each.targets[0])
        )
        for name in (node.id for node in assigned if isinstance(node, ast.Name) and node.id.isupper()):
            if scaled(value := getattr(module, name), 2) is None:
                continue
            ours = [each for key, each in sys.modules.items() if key.startswith("gmfdist")]
            holders = [module] if name[0] == "_" else [each for each in ours if vars(each).get(name) is value]
            lines = {line for line in reads[name] if name[0] != "_" or line[0] == str(path)}
            yield module, name, holders, lines


@contextmanager
def changed(holders, name, factor):
    before = getattr(holders[0], name)
    for module in holders:
        setattr(module, name, scaled(before, factor))
    try:
        yield
    finally:
        for module in holders:
            setattr(module, name, before)


def first_moved(holders, name, cases, expected, seconds):
    """Return the first problem that changes; "" if none does, and None if the time ran out first."""
    end = time.process_time() + seconds
    for case in cases:
        for factor in (0.5, 2):
            with changed(holders, name, factor):
                if work(case) != expected[case]:
                    return case
        if time.process_time() > end:
            return None
    return ""


def _too_long(*_):
    raise TimeoutError


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the constants whose names have one of these")
    parser.add_argument("--seconds", type=float, default=60, help="to spend on one constant")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _too_long)
    expected, ran, seconds, moved, verdicts = {}, {}, {}, Counter(), Counter()
    for case in CASES:
        began = time.process_time()
        expected[case], ran[case] = traced(case)
        seconds[case] = time.process_time() - began
    for module, name, holders, lines in constants():
        if not any(word in f"{module.__name__}.{name}" for word in args.names or [""]):
            continue
        # Problems that are quick, and that other constants of this module have moved, go first.
        cases = [case for case in CASES if ran[case] & lines]
        cases.sort(key=lambda case: seconds[case] / (1 + 10 * moved[module, case] + moved[case]))
        found = first_moved(holders, name, cases, expected, args.seconds)
        moved.update([(module, found), found])
        verdict = (
            "not read" if not cases else "moves" if found else "moves nothing" if found == "" else "undecided"
        )
        verdicts[verdict] += 1
        print(
            f"{module.__name__}.{name}: {verdict} {found or ''} ({len(cases)} problems read it)", flush=True
        )
    print(dict(verdicts))


if __name__ == "__main__":
    main()
