"""The polynomial run that every automatic plan starts with, and the decision to leave it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from gmfdist.krylov.recurrence import Recurrence
from gmfdist.krylov.target import Target
from gmfdist.planning.attempts import Attempts
from gmfdist.planning.costs import polynomial_steps
from gmfdist.planning.courses import Polynomial
from gmfdist.planning.driver import Review
from gmfdist.planning.solvers import Solvers


@dataclass(frozen=True)
class Traits:
    """What the functions of a run have in common."""

    degree: int | None
    """A polynomial of this degree serves them all, however small the singular values are."""
    smooth: bool
    """Negative poles do nothing for kinks and oscillation."""
    exact: tuple[complex, ...]
    """Poles that reproduce them all."""

    @classmethod
    def of(cls, targets: Sequence[Target], tol: float) -> Self:
        degrees = [target.degree(tol) or 0 for target in targets]
        poles = dict.fromkeys(pole for target in targets for pole in target.poles)
        return cls(
            max(degrees) if degrees and all(degrees) else None,
            all(target.sample.smooth for target in targets),
            tuple(poles) if all(target.poles for target in targets) else (),
        )


class Pilot(Polynomial):
    """Infinite poles, until rational ones (if ``solvers`` offers them) or a complete basis look cheaper."""

    def __init__(
        self, attempts: Attempts, solvers: Solvers | None, traits: Traits, high: float, tol: float, count: int
    ) -> None:
        """``count`` vectors are waiting for the decision."""
        self._attempts, self._solvers, self._traits = attempts, solvers, traits
        self._high, self._tol, self._count = high, tol, count
        self.kappa = 100.0
        self.steps = 0.0
        """The forecast for a polynomial run."""
        self.left = False
        self.reason = ""

    def stride(self, step: int) -> int:
        """A run of a few dear steps is looked at often, so that it does not overshoot."""
        short = (self._traits.degree or math.inf) <= 100 and self._attempts.costs.product > 2e-3
        return max(4, step // 3) if short else super().stride(step)

    def _forecast(self, k: int, review: Review) -> float:
        traits, remaining = self._traits, review.pace.remaining
        steps = min(polynomial_steps(self.kappa, self._tol), traits.degree or math.inf, k + 3 * remaining)
        return max(steps, k + min(remaining, k))

    def _rational_seconds(self) -> float:
        assert self._solvers is not None
        if (plan := self._solvers.cheapest(self.kappa, self._tol, self._count)) is None:
            return math.inf
        exactly = len(self._traits.exact) * (plan.solver.set_up + 4 * self._count * plan.solver.solve)
        return min(plan.cost.seconds, exactly or math.inf)

    def holds(self, recurrence: Recurrence, review: Review) -> bool:
        k, attempts, costs = recurrence.size, self._attempts, self._attempts.costs
        self.kappa = max(self._high / (review.least or self._high), 1.5)
        self.steps = self._forecast(k, review)
        stored = attempts.storable(min(self._count, costs.at_once))
        if k > 8 and self.steps > stored:
            recurrence.forget()  # before it has touched memory to no purpose
        spent = costs.polynomial(k, self._count, stored)
        rest = costs.polynomial(self.steps, self._count, stored) - spent
        if self.steps > attempts.most_polynomial:
            rest = math.inf
        # Forming AᴴA and predicting its fill is not worth it for a run that is nearly over.
        if self._solvers is not None and min(rest, 8 * spent) > costs.analysis / 2:
            rational = self._rational_seconds()
            if rational > rest and min(rest / 4, 4 * spent) > costs.analysis and not costs.mesh_like:
                costs.analyse()
                rational = self._rational_seconds()
            # The forecast improves with the steps, so spend a little before paying for factorizations.
            if rational < min(rest, 25 * spent):
                self.left = True
                self.reason = (
                    f"After {k} steps κ looked like {self.kappa:.2g}, which would take about "
                    f"{self.steps:.0f} polynomial steps: rational poles are cheaper."
                )
        self.left |= attempts.completes and k >= costs.T.shape[1]
        return not self.left
