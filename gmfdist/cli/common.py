"""What the commands that compute have in common: flags, start-up, and how a run ends."""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from gmfdist import io
from gmfdist.backends.startup import largest_size, start
from gmfdist.display.progress import ProgressLine, phase, progress_line
from gmfdist.display.words import TAKEN_AS_EXACT, excluded, printable
from gmfdist.errors import InputError
from gmfdist.estimation.goal import CONFIDENCE, MOST_PROBES, TOL
from gmfdist.io.checkpoints.folder import CheckpointFolder
from gmfdist.options import CROSSED, Options
from gmfdist.parallel import Comm
from gmfdist.parallel.memory import BUFFERS, peak_resident
from gmfdist.planning import rates, signals
from gmfdist.reporting import plot
from gmfdist.reporting.report import report_text
from gmfdist.result import LowerEnd, Result

MATRIX_HELP = "a file, FILE:NAME, or gallery:NAME:ARGS"
_BINARY = ".petsc", ".bin", ".npy", ".npz", ".h5", ".hdf5", ".h5ad", ".mat", ".parquet"
_MOST_DIGITS = 16  # A value is printed with at most so many significant digits.


def add_options(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """Add --quiet, and a flag for each field of ``Options`` that is not named in ``without``."""
    group = parser.add_argument_group("accuracy and method")
    for option in fields(Options):
        if option.name not in without:
            about = option.metadata
            how = (
                {"metavar": about["metavar"]}
                if about["metavar"]
                else {"action": "store_true", "default": None}
            )
            group.add_argument("--" + option.name.replace("_", "-"), help=about["help"], **how)
    parser.add_argument(
        "--quiet", action="store_true", help="no progress; with --out or --report, no summary either"
    )


def add_reading(parser: argparse.ArgumentParser, vector: bool = False) -> None:
    """Add the flags that say how to read the matrix's file, and with ``vector`` also the vector's."""
    add = parser.add_argument_group(
        "what the files hold (by default, judged from their content)"
    ).add_argument
    add("--format", metavar="F", help=f"the matrix file's format: {', '.join(io.FORMATS)}")
    if vector:
        add("--vector-format", metavar="F", help="the same for the vector file")
    add("--source", metavar="COL", help="an edge list's column of sources: its name, or its number from 1")
    add("--target", metavar="COL", help="the same for its targets")
    add("--weight", metavar="COL", help="the same for its weights, or none")
    add(
        "--bipartite",
        action=argparse.BooleanOptionalAction,
        help="whether a source and a target with the same id are different nodes",
    )
    add("--separator", metavar="C", help="between a table's cells: one character, tab or space")
    add("--header", metavar="ROW", help="the number of a table's header line, from 1, or none")
    add(
        "--encoding",
        metavar="NAME",
        help="of text, such as cp1252 (default: UTF-8, or as the file marks itself)",
    )


def add_estimate(parser: argparse.ArgumentParser, function_help: str) -> None:
    """Add the flags that ``trace`` and ``diagonal`` share, apart from those of ``add_options``."""
    add = parser.add_argument
    add("--matrix", required=True, metavar="SOURCE", help=MATRIX_HELP)
    add("--function", required=True, action="append", metavar="F", help=function_help)
    add("--eigen", action="store_true", default=None, help="A is Hermitian, and z is one of its eigenvalues")
    add("--tol", default=TOL, metavar="T", help=f"relative tolerance (default {TOL})")
    add("--confidence", default=CONFIDENCE, metavar="P", help=f"that all errors hold (default {CONFIDENCE})")
    add("--seed", default=0, metavar="S", help="of the random vectors (default 0)")
    add("--max-probes", default=MOST_PROBES, metavar="K", help=f"the most vectors (default {MOST_PROBES})")
    add("--report", metavar="FILE", help="a JSON report; - for standard output")
    add_reading(parser)


def sampling_facts(confidence: float, probes: int, seed: int) -> dict[str, Any]:
    """Return the fields of a report that say how an estimate was sampled."""
    return {"confidence": confidence, "probes": probes, "seed": seed}


def with_error(value: complex, error: float) -> str:
    """Format "value ± error", with two digits beyond those known, so that rounding adds next to nothing."""
    known = math.log10(abs(value) / error) if value and 0 < error < math.inf else _MOST_DIGITS * (not error)
    return f"{value:.{min(max(math.ceil(known), 1) + 2, _MOST_DIGITS)}g} ± {error:.2g}"


def begin(args: argparse.Namespace) -> tuple[Options, Comm]:
    """Start the backend. Return the checked options, with ``engine`` resolved, and the communicator."""
    options = Options.parse({option.name: getattr(args, option.name, None) for option in fields(Options)})
    engine, comm = start(options.engine, args.petsc_options)
    if options.checkpoint:  # A folder that cannot be used is refused before the matrix is read.
        CheckpointFolder(options.checkpoint, comm).close()
    args.at_start, args.budget = peak_resident(), options.memory
    return replace(options, engine=engine), comm


def begin_on_matrix(args: argparse.Namespace) -> tuple[Options, Comm, io.MatrixFile, float]:
    """Start the backend, check --out, --report and --plot, and read --matrix.

    Return the options, the communicator, the matrix, and the ``perf_counter`` time at which the reading
    began.
    """
    options, comm = begin(args)
    outputs = {"--out": args.out, "--report": args.report, "--plot": args.plot}
    check_outputs(comm, outputs, (args.matrix, args.vector))
    began = time.perf_counter()
    return options, comm, read_for(options, args.matrix, vars(args), comm), began


def read_for(options: Options, location: str, given: Mapping[str, Any], comm: Comm) -> io.MatrixFile:
    """Read a matrix as ``read_matrix`` does, for a run with these options.

    With --eigen, a matrix is refused if its columns have the ids of its rows in another order.
    """
    matrix = read_matrix(location, given, options, comm)
    if options.eigen and matrix.crossed():
        raise InputError(CROSSED)
    return matrix


def _kind(path: Path | str) -> str:
    """Return whether a file's name suggests text or binary data. It serves only to estimate a time."""
    return "binary" if Path(path).suffix.lower() in _BINARY else "text"


def _reading_time(location: str) -> float:
    """Return the seconds that one rank should take to read or build a matrix, or infinity if unknown."""
    with suppress(InputError, OSError):  # The reader says what is wrong.
        if (file := io.source_file(location)) is not None:
            return rates.READING[_kind(file)] * file.stat().st_size or math.inf
        from gmfdist.io.gallery import problem

        return rates.BUILDING * problem(location).entries.number
    return math.inf


def read_matrix(
    location: str, given: Mapping[str, Any], options: Options | None, comm: Comm, graph: bool = False
) -> io.MatrixFile:
    """Read a matrix, and print the reader's notes.

    ``given`` holds the flags of ``add_reading``. If there are ``options`` for a run, their started backend
    and their memory budget limit the size of the matrix.
    """
    table = io.TableOptions.parse(given).given
    max_size, budget = (largest_size(options.engine), options.memory) if options else (None, None)
    with (
        progress_line(comm.rank, given.get("quiet", False)) as line,
        phase(line, "reading A", _reading_time(location) / comm.size if line else 0),
    ):
        matrix = io.read_matrix(
            location, comm, given["format"], graph=graph, max_size=max_size, budget=budget, **table
        )
    for text in matrix.notes:
        note(comm, text)
    return matrix


@contextmanager
def computing(args: argparse.Namespace, comm: Comm) -> Iterator[ProgressLine | None]:
    """Yield the progress line for the computation. From here on, SIGTERM and SIGUSR1 act as the time limit.

    Before, they end the command at once, since there is nothing to keep.
    """
    resumable = bool(vars(args).get("checkpoint"))
    args.until_the_end.enter_context(signals.catching(signals.as_at_the_time_limit(resumable)))
    with progress_line(comm.rank, args.quiet) as line:
        yield line


@contextmanager
def writing(args: argparse.Namespace, comm: Comm, entries: int, seconds: dict[str, float]) -> Iterator[None]:
    """Announce the writing of so many entries to --out, and put the time that it takes into ``seconds``."""
    began, expected = time.perf_counter(), rates.WRITING[_kind(args.out)] * entries if args.out else 0.0
    with progress_line(comm.rank, args.quiet) as line, phase(line, "writing the result", expected):
        yield
    seconds["write"] = time.perf_counter() - began


def check_outputs(
    comm: Comm, outputs: Mapping[str, str | None], inputs: Collection[str | None], table: bool = False
) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file of the run.

    ``outputs`` maps flags to paths. --out holds vectors in the format that its extension names, or CSV if it
    is a ``table``. OUT holds a matrix.
    """
    with comm.together():
        files = [io.source_file(source) for source in inputs if source is not None]
    taken = {file.resolve(): "an input" for file in files if file is not None}
    for flag, path in outputs.items():
        if path is not None and (flag, path) != ("--report", "-"):
            io.check_writable(path, comm, vectors=flag == "--out" and not table, matrix=flag == "OUT")
            if (other := taken.setdefault(Path(path).expanduser().resolve(), flag)) != flag:
                raise InputError(f"{flag} {path}: that file is also {other}")
            if flag == "--plot":
                comm.once(plot.check, path)


def write_report(comm: Comm, path: str | None, report: Mapping[str, Any]) -> None:
    """Write the JSON report to ``path`` if there is one, where "-" is standard output. Collective."""
    with comm.together():
        if comm.rank == 0 and path == "-":
            print(report_text(report), end="", flush=True)
        elif comm.rank == 0 and path is not None:
            io.write_text(path, report_text(report))


def say(comm: Comm, text: str) -> None:
    """Print a message on standard error, from rank 0 only."""
    if comm.rank == 0:
        # Open MPI 5 can pass a line on to the wrong stream if its end comes in a write of its own.
        print(f"{text}\n", end="", file=sys.stderr, flush=True)


def note(comm: Comm, text: str) -> None:
    """Print the text as a note on standard error, unless it is empty."""
    if text:
        say(comm, f"gmfdist: note: {text}")


def effort(result: Result) -> str:
    """Return the part of a summary that gives the backend, ranks, factorizations and seconds."""
    return (
        f"{result.engine} engine, {result.ranks} rank{'s' * (result.ranks > 1)}, "
        f"{result.factorizations} factorization{'s' * (result.factorizations != 1)}, {result.seconds:.3g} s"
    )


def abridged(lines: list[str], most: int = 20) -> str:
    """Join a heading and the first ``most`` lines after it, and say how many were left out."""
    rest = len(lines) - 1 - most
    return "\n".join(lines[: most + 1] + [f"  and {rest} more; --report lists them all"] * (rest > 0))


def _note_excess(comm: Comm, args: argparse.Namespace) -> None:
    """Say so if a rank has taken more than --memory after all. Collective."""
    if args.budget and (used := comm.max(peak_resident() - args.at_start)) > args.budget + BUFFERS:
        note(comm, f"a rank took {used / 1e6:,.0f} MB, which is more than --memory {args.budget / 1e6:g}MB")


def show(comm: Comm, args: argparse.Namespace, summary: str, result: Result) -> None:
    """Print the summary and the result's notes once, unless --quiet and a file make that needless.

    This is collective.
    """
    _note_excess(comm, args)
    if comm.rank == 0 and not (args.quiet and (args.out or args.report)):
        text = "\n".join([summary, *map(printable, result.notes)])
        print(f"{text}\n", end="", file=sys.stderr if args.report == "-" else sys.stdout, flush=True)


def conclude(comm: Comm, result: Result) -> int:
    """State the result's condition or failure, and return the exit code."""
    if any(TAKEN_AS_EXACT in each for each in result.notes):  # No inertia count could remove this assumption.
        note(comm, f"the bound assumes that A has {excluded(result)}")
    elif result.lower_end == LowerEnd.ASSUMED:
        claim = f"no positive singular value lies below {result.interval[0]:.3g}"
        claim = claim if result.pole_axis == "sigma^2" else f"A has {excluded(result)}"
        say(
            comm,
            f"gmfdist: note: the bound assumes that {claim} "
            "(estimated, not counted); to remove the doubt, give --interval LO,HI, "
            "or allow a count with --certify always and enough --memory",
        )
    if not result.converged:
        say(comm, f"gmfdist: not converged ({result.reason}): {result.message}")
    comm.barrier()  # A launcher may end the job as soon as one rank exits with an error.
    return 0 if result.converged else 3
