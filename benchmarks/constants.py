"""Which tuning constants matter: ``make bench-constants``.

Each constant is halved and doubled, on those problems that read it. It *moves* something if the steps, the
factorizations, the products, the solves or the outcome of any problem change, so no clock is involved. To
save time, constants are changed in groups, and only a group that moves something is split. The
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
import zlib
from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import gmfdist
from benchmarks.choices.problems import arguments, problems
from tests.accuracy import record

PACKAGE = Path(gmfdist.__file__).parent
TUNED = (
    "methods/*.py planning/*.py poles/*.py estimation/*.py applications/centrality.py workspace/shift.py "
    "error/criterion.py error/convergence.py error/refinement.py spectrum/ritz.py spectrum/counts.py "
    "spectrum/null_space.py spectrum/positive.py spectrum/probe.py"
)
LONGEST = 10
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
    """Return what a problem takes, or the error that it raises. One that takes too long has changed."""
    signal.alarm(LONGEST)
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


class Constant(NamedTuple):
    module: str
    name: str
    holders: list
    """The modules that have imported it."""
    lines: set
    """Those that read it."""

    def __str__(self):
        return f"{self.module}.{self.name}"


def module_of(path):
    return importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))


def constants():
    """Yield the tuning constants."""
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
            yield Constant(module.__name__, name, holders, lines)


@contextmanager
def changed(group, direction):
    """Halve some of these constants and double the others, which the other ``direction`` reverses."""
    before = [(module, each.name, getattr(module, each.name)) for each in group for module in each.holders]
    for module, name, value in before:
        setattr(module, name, scaled(value, 2.0 ** (direction * (-1) ** zlib.crc32(name.encode()))))
    try:
        yield
    finally:
        for module, name, value in before:
            setattr(module, name, value)


def movers(group, case, expected, direction):
    """Return those of the constants that each move the problem. A group that moves nothing is not split."""
    with changed(group, direction):
        if not group or work(case) == expected:
            return []
    if len(group) == 1:
        return group
    return [each for half in (group[::2], group[1::2]) for each in movers(half, case, expected, direction)]


def _too_long(*_):
    raise TimeoutError


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _too_long)
    expected, ran, seconds = {}, {}, {}
    for case in CASES:
        began = time.process_time()
        expected[case], ran[case] = traced(case)
        seconds[case] = time.process_time() - began
    everything = list(constants())
    left = [each for each in everything if any(each.lines & lines for lines in ran.values())]
    unread = [each for each in everything if each not in left]
    for case, direction in product(sorted(CASES, key=seconds.get), (1, -1)):
        for each in movers(
            [each for each in left if each.lines & ran[case]], case, expected[case], direction
        ):
            print(f"moves {case}: {each}", flush=True)
            left.remove(each)
    print(*(f"moves nothing: {each}" for each in left), *(f"not read: {each}" for each in unread), sep="\n")
    print(f"Of {len(everything)} constants, {len(left)} moved nothing and {len(unread)} were not read.")


if __name__ == "__main__":
    main()
