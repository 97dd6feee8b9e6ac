"""The accuracy sweep: `python -m tests.accuracy.sweep [--cases N]` prints the table of docs/accuracy.md.

Under mpiexec, each case runs on all ranks.
"""

import argparse
import io
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
from scipy.sparse.linalg import LinearOperator

import gmfdist
from gmfdist.parallel.launched import launched_as
from gmfdist.parallel.memory import give_back
from gmfdist.planning import rates
from tests.accuracy import forcing, hermitian, interior
from tests.accuracy.cases import relative_error
from tests.accuracy.generate import VARIANTS, generate
from tests.checkpoints.support import ever_longer, in_parts
from tests.oracle import quietly

PATHS = (
    *("compressed", "concurrently", "precise products", "closing in", "Chebyshev series", "checkpoint"),
    *(words for name in ("dense", "fractions", "leading") for words in forcing.WORDS[name]),
)
"""Words of a plan, which get a row of the table."""


@dataclass
class Outcome:
    seed: int
    label: str
    rows: tuple
    """Those of the table that count it."""
    tol: float
    error: float
    bound: float
    converged: bool
    assumed: bool
    promised: bool
    excuse: str | None
    enclosed: bool
    seconds: float

    @property
    def wrong(self):
        return self.converged and not self.error <= self.tol

    @property
    def fault(self):
        if self.wrong:
            return "WRONG"
        if self.error > self.bound:
            return "BOUND BELOW ERROR"
        if not self.enclosed:
            return "FALSE ENCLOSURE"
        return "NOT CONVERGED" if self.promised and not (self.converged or self.excuse) else None


def run_case(seed, apply=gmfdist.apply, generate=generate, **limits):
    give_back()  # or the largest cases would pile up over 10 GB
    case = generate(seed, **limits)
    arguments, options = case.arguments
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        try:
            result = apply(case.A, *arguments, **options)
        except Exception as error:
            error.add_note(f"seed {seed}: {case.label}")
            raise
    seconds, exact = time.perf_counter() - began, case.exact()
    return Outcome(
        seed,
        f"{case.label}: {result.reason} after {result.steps} steps, {result.lower_end}",
        (case.variant, *case.kinds, *(path for path in PATHS if path in " ".join(result.plan)), "all"),
        options["tol"],
        relative_error(result.y, exact),
        result.error_bound,
        result.converged,
        result.lower_end == "assumed",
        case.promised(),
        case.excuse(exact),
        case.enclosed(result),
        seconds,
    )


def favouring_series():
    """Return a context in which a Chebyshev series seems free, so that it is taken wherever it applies."""
    return patch.multiple(rates, SERIES=0.0, SERIES_STEP=0.0)


def resumed_apply(*arguments, **options):
    """``apply``, stopped again and again, and each time resumed from its checkpoint."""
    return in_parts([partial(gmfdist.apply, *arguments, **options)], ever_longer())[-1]


def _outcome_or_traceback(seed, series=False, method=None, **how):
    try:
        with (
            forcing.favouring(method) if method else forcing.by_runs(),
            favouring_series() if series else nullcontext(),
        ):
            return run_case(seed, **how)
    except Exception:
        return traceback.format_exc()


def _on_workers(seeds, workers, **how):
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        yield from pool.map(partial(_outcome_or_traceback, **how), seeds, chunksize=4)


def _on_ranks(seeds, generate, compressed, series, method, apply):
    """The stored matrices among them, split over the ranks of mpiexec. A resumed run changes their number."""
    from tests.checkpoints.on_ranks import in_turn
    from tests.core.on_ranks import WORLD, spread_apply

    def on_ranks(*arguments, engine, **options):
        if apply is resumed_apply:
            return in_parts(in_turn(gmfdist.apply, *arguments, **options), ever_longer(), WORLD)[-1]
        return spread_apply(*arguments, apply=quietly if apply is gmfdist.apply else apply, **options)

    limits = {"longest": 3000, "compressed": compressed}
    for seed in seeds:
        if not isinstance(generate(seed, **limits).A, LinearOperator):
            yield _outcome_or_traceback(seed, series, method, apply=on_ranks, generate=generate, **limits)


def table(outcomes):
    print("| kind | cases | converged | of those, assumed | wrong | bound ÷ error: least, median, 90% |")
    print("|---|---|---|---|---|---|")
    kinds = sorted({row for o in outcomes for row in o.rows[1:-1]})
    variants = [name for name in VARIANTS | interior.VARIANTS if any(name in o.rows for o in outcomes)]
    for kind in [*variants, *kinds, "all"]:
        rows = [o for o in outcomes if kind in o.rows]
        good = [o for o in rows if o.converged]
        ratios = [o.bound / o.error for o in good if o.error and not o.wrong] or [np.nan]
        spread = ", ".join(f"{q:.3g}" for q in np.quantile(ratios, [0, 0.5, 0.9]))
        print(
            f"| {kind} | {len(rows)} | {len(good)} | {sum(o.assumed for o in good)} | "
            f"{sum(o.wrong for o in good)} | {spread} |"
        )
    promised = [o for o in outcomes if o.promised]
    print(f"\n{sum(o.converged for o in promised)} of the {len(promised)} cases that should converge did.")
    for excuse in sorted({o.excuse for o in promised}, key=str):
        rows = [o for o in promised if o.excuse == excuse]
        print(f"  {sum(o.converged for o in rows)} of {len(rows)} where {excuse or 'they must'}")
    above = [o.bound / o.error for o in outcomes if o.converged and o.error > o.tol / 1000]
    missed = [o for o in outcomes if o.error > o.bound]
    print(f"The bound was below the error in {len(missed)} cases, converged or not.")
    print(f"Where the error is above tol/1000, the median of bound ÷ error is {np.median(above):.2g}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=6000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--slow", type=float, default=np.inf, help="also list cases that take more seconds")
    parser.add_argument("--compressed", action="store_true", help="force Lanczos with compression")
    parser.add_argument("--series", action="store_true", help="take a Chebyshev series wherever it applies")
    parser.add_argument("--resumed", action="store_true", help="stop each run often, and resume it")
    parser.add_argument("--whole-block", action="store_true", help="apply eigenpairs as to many vectors")
    family = parser.add_mutually_exclusive_group()
    family.add_argument(
        "--method", choices=forcing.WORDS, help="force it wherever it applies, on all families"
    )
    family.add_argument("--hermitian", action="store_true", help="the cases with a Hermitian matrix")
    family.add_argument("--interior", action="store_true", help="those where f is hard inside the spectrum")
    args = parser.parse_args()
    seeds, (rank, ranks) = range(args.first, args.first + args.cases), launched_as()
    sys.stdout = io.StringIO() if rank else sys.stdout
    outcomes, raised = [], 0
    generator = interior.generate if args.interior else hermitian.generate if args.hermitian else generate
    how = {"generate": generator, "compressed": args.compressed, "series": args.series}
    how |= {"apply": resumed_apply if args.resumed else gmfdist.apply, "method": args.method}
    if args.method:
        how["generate"] = partial(forcing.cases_for, args.method)
    if args.method not in (None, "dense") and not args.resumed:
        how["apply"] = forcing.after_other_vectors
    if args.whole_block:
        how["apply"] = forcing.as_a_whole_block
    for o in _on_ranks(seeds, **how) if ranks > 1 else _on_workers(seeds, args.workers, **how):
        if isinstance(o, str):
            raised += 1
            print(f"RAISED {o}", flush=True)
            continue
        outcomes.append(o)
        if o.fault or (o.promised and not o.converged) or o.seconds > args.slow:
            print(
                f"{o.fault or 'note'} seed {o.seed}: {o.label}; tol {o.tol:.0e}, error {o.error:.1e}, "
                f"bound {o.bound:.1e}, {o.seconds:.1f} s",
                flush=True,
            )
    table(outcomes)
    print(f"{raised} cases raised an error.")
    return int(raised > 0 or any(o.fault for o in outcomes))


if __name__ == "__main__":
    sys.exit(main())
