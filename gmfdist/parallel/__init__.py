"""What a rank holds and how ranks work together: the communicator, row blocks, sums, norms and memory."""

from gmfdist.parallel.comm import SERIAL, Comm

__all__ = ["SERIAL", "Comm"]
