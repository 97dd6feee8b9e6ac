"""A command whose last rank gets a real signal before a given step: ``SIGNAL STEP WORD…``."""

import itertools
import signal
import sys

from gmfdist import cli
from gmfdist.parallel.launched import launched_as
from gmfdist.planning.checkpoint import Checkpoint
from gmfdist.planning.context import Context


def before_step(step, act):
    """Call ``act`` before this step of the process."""
    steps, before_a_step = itertools.count(1), Context.before_a_step

    def hook(*arguments):
        if next(steps) == step:
            act()
        before_a_step(*arguments)

    Context.before_a_step = hook


if __name__ == "__main__":
    number, (rank, ranks) = getattr(signal, sys.argv[1]), launched_as()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job would ignore it.
    if number == signal.SIGKILL:  # Nothing can be saved then, so it is saved at every step.
        Checkpoint.wait_after = lambda self, seconds: None
    if rank == ranks - 1:
        before_step(int(sys.argv[2]), lambda: signal.raise_signal(number))
    sys.exit(cli.main(sys.argv[3:]))
