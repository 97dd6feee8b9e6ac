"""The command line. A command is a module with ``configure(parser)`` and ``execute(args) -> exit code``."""

from __future__ import annotations

import argparse
import importlib
import os
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NoReturn

from gmfdist._version import __version__
from gmfdist.errors import GmfdistError, InputError
from gmfdist.options import suggestion
from gmfdist.parallel.launched import launched_as

COMMANDS = {
    "run": "compute y = f◇(A) b",
    "trace": "a sum over the spectrum, such as a log-determinant or a nuclear norm",
    "diagonal": "the diagonal of h(AᴴA), such as leverage scores or variances",
    "factors": "f◇(A) as thin factors, such as a truncated or thresholded SVD",
    "network": "rank the hubs and authorities of a directed graph",
    "regularize": "a filtered solution of a noisy system A x ≈ d",
    "submit": "run the jobs of a job file on a Dask cluster",
    "status": "show the state of a results folder",
    "info": "describe a matrix and the plan for it",
    "convert": "change a file's format",
    "doctor": "check the installation",
}
_NEGATIVE = re.compile(r"-(\d|\.\d|inf)")


class _Parser(argparse.ArgumentParser):
    """A parser that raises ``InputError``, suggests a flag for a mistyped one, and prints help only once."""

    words: Sequence[str] = ()

    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: (--[\w-]+)", message):
            message += suggestion(unknown[1], self._option_string_actions)
        elif strangers := [
            w for w in self.words if w.startswith("--") and w not in self._option_string_actions
        ]:
            message += f"; {strangers[0]} is unknown{suggestion(strangers[0], self._option_string_actions)}"
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: object = None) -> None:
        if launched_as()[0] == 0:
            super().print_help()


def _overview() -> str:
    lines = "\n".join(f"  {name:<12}{summary}" for name, summary in COMMANDS.items())
    return (
        "usage: gmfdist COMMAND [options]\n\n"
        "Generalized matrix functions y = f◇(A) b = U f(Σ) Vᴴ b for matrices too large for an SVD.\n\n"
        f"{lines}\n\n`gmfdist COMMAND --help` has the options and examples; --version prints the version."
    )


def _attach_negative_values(words: Sequence[str]) -> list[str]:
    """Turn ``--poles -1,-2`` into ``--poles=-1,-2``, which argparse would take for two flags."""
    joined: list[str] = []
    for word in words:
        if (
            joined
            and _NEGATIVE.match(word)
            and not word[1:].isdigit()
            and re.fullmatch(r"--[\w-]+", joined[-1])
        ):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return joined


def _dispatch(words: list[str]) -> int:
    if not words:
        raise InputError("a command is needed\n" + _overview())
    name = words[0]
    if name in ("-h", "--help", "--version"):
        if launched_as()[0] == 0:
            print(f"gmfdist {__version__}" if name == "--version" else _overview())
        return 0
    if name not in COMMANDS:
        raise InputError(f"unknown command {name!r}{suggestion(name, COMMANDS)} (see gmfdist --help)")
    command = importlib.import_module(f"gmfdist.cli.{name}")
    parser = _Parser(
        prog=f"gmfdist {name}",
        description=COMMANDS[name],
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    command.configure(parser)
    split = words.index("--") if "--" in words else len(words)
    parser.words = [word.partition("=")[0] for word in words[1:split]]
    args = parser.parse_args(_attach_negative_values(words[1:split]))
    args.petsc_options = words[split + 1 :]
    with ExitStack() as args.until_the_end:
        return int(command.execute(args))


def _abort_other_ranks(code: int) -> None:
    """Abort the MPI job if there is one, since the other ranks may be waiting in a collective call."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code.

    The code is 0 for success, 2 for bad input, 3 for no convergence, 130 for an interrupt, and 1 otherwise.
    """
    return exit_code(lambda: _dispatch(list(sys.argv[1:] if argv is None else argv)))


def exit_code(program: Callable[[], int]) -> int:
    """Run a program on every rank, and turn what it raises into one message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # An ASCII terminal cannot show σ and ◇.
    try:
        return program()
    except GmfdistError as error:
        code = 2 if isinstance(error, InputError) else 1
        if launched_as()[0] == 0:
            print(f"gmfdist: error: {error}\n", end="", file=sys.stderr, flush=True)
        elif "mpi4py.MPI" not in sys.modules:
            return 0  # The launcher ends the job at the first failure, perhaps before rank 0 has spoken.
        return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 1
    except KeyboardInterrupt:
        code = 130
    except MemoryError:
        print("gmfdist: error: out of memory; try --memory SIZE, or more ranks", file=sys.stderr)
        code = 1
    except Exception:
        traceback.print_exc()
        code = 1
    _abort_other_ranks(code)
    return code
