"""When to stop refining the solution of a linear system, from the bound that its residual gives."""

from __future__ import annotations

import numpy as np

from gmfdist.error.criterion import MINOR, Outcome


def outcomes(
    main: np.ndarray, floor: np.ndarray, goal: np.ndarray, before: np.ndarray | None
) -> list[Outcome]:
    """Decide for each vector whether to accept it, refine it again, or give up.

    ``before`` is what ``main`` was before the last correction.
    """
    stuck = (main <= MINOR * floor) & (floor > goal) | (False if before is None else ~(main < before / 2))
    return [
        Outcome.ACCEPT if passes else Outcome.FLOOR_REACHED if stopped else Outcome.GO_ON
        for passes, stopped in zip(main + floor <= goal, stuck, strict=True)
    ]
