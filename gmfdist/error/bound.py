"""The a-posteriori error bound, as a sum of named terms. docs/method.md derives it.

For a Ritz pair with residual ρ_i = M v_i − θ_i v_i, φ(M) v_i − φ(θ_i) v_i = φ[M, θ_i] ρ_i, a divided
difference. The residuals are multiples of one vector r, up to defects, so the error is G(M) r with

    G(x) = Σ_i β_i · coupling_i · φ[x, θ_i],

and the largest |G| on the spectrum bounds it. Nothing here needs φ to be continuous, so Ritz values that
stand for the null space simply get its φ. The other terms, in ``terms``, cover what this argument leaves out.
All of it is small dense arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gmfdist.error import terms
from gmfdist.error.approximant import Approximant, approximate, safe_norm
from gmfdist.error.divided_differences import DividedDifferences, divided_differences
from gmfdist.error.quadrature import Rule
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.spectrum.region import Region

_SPARE = 0.005
"""The share of the tolerance by which a cheaper bound on a term may exceed it. It only tunes speed."""


@dataclass(frozen=True)
class Bound:
    """The bound ‖y − exact‖ ≤ main + floor, for y = unit · A^power Σ weights_i v_i + offset · b."""

    main: float
    """The part of the bound that further steps would remove."""
    floor: float
    """The part of the bound that further steps would not remove, such as rounding and the defects."""
    noise: float
    """The size at which rounding in products with M can pose as ``main`` or as defects."""
    norm: float
    """‖y‖, if the Ritz vectors are orthonormal."""
    weights: np.ndarray
    unit: float
    defects: float = 0.0
    """The part of the floor from the defects."""
    undefined: float | None = None
    """A Ritz value at which f is not finite."""
    undecided: float = 0.0
    """The part of the floor from singular values that may lie on either side of the rank tolerance."""
    truncation: float = 0.0
    """The part of the floor from singular values below the rank tolerance, if φ goes on smoothly there."""
    below_gap: float = 0.0
    """The part of the floor from values below the rank tolerance that count, but were taken for zero."""
    null_part: float = 0.0
    """The start vector's part along the Ritz vectors of the null space."""
    from_start: float = 0.0
    """The part of the floor from the error of the start vector."""
    worst_at: float = 0.0
    """The σ at which the Krylov residual may cause the greatest error."""
    exposure: np.ndarray | None = None
    """Each Ritz vector's part of ``noise``."""
    sensitivity: np.ndarray | None = None
    """A matrix whose rows span the combinations of defects that enter the error, at about their weights."""
    form: complex = 0.0
    """The value bᴴy of a quadratic target, which then stands for y in ``main`` and ``norm``."""
    rule: Rule | None = None
    """The Gauss rule that gave ``form``."""
    terms: Mapping[str, float] = field(default_factory=dict)
    """The size of each term of ``error_bound``, by name. Later changes to the bound do not show here."""
    measured: bool = False
    """Whether ``norm`` was measured on y itself."""

    def summary(self) -> Bound:
        """Return the bound without the arrays that only its own check needs."""
        rule = self.rule and self.rule.summary()
        return replace(self, weights=np.empty(0), exposure=None, sensitivity=None, rule=rule, terms={})

    @property
    def total(self) -> float:
        return self.main + self.floor


@np.errstate(all="ignore")
def error_bound(projection: Projection, target: Target, region: Region, start: Start, tol: float) -> Bound:
    """Return the coefficients of the Krylov approximation y, and a bound on its error, for a b of norm 1.

    The bound holds if the singular values lie in ``region``. The relative tolerance ``tol`` only decides
    whether φ may go on as a constant below the rank tolerance, and how sharp the terms need be. Without a
    finite bound, the floor is infinite.
    """
    y = approximate(projection, target, region, start, tol)
    unit, weights, null_part = y.unit, y.beta * y.phi, safe_norm(y.beta[~y.kept])
    if not y.finite:
        return Bound(0, math.inf, 0, y.norm, weights, unit, undefined=y.undefined, null_part=null_part)
    # The goal of a quadratic form is not relative to ‖y‖.
    spare = 0.0 if target.quadratic or tol == math.inf else _SPARE * tol * y.norm / unit
    differences = divided_differences(y, spare)
    image = terms.null_image(y)
    noise = terms.product_noise(y, differences)

    main_terms = {
        "krylov_residual": terms.krylov_residual(y, differences),
        "null_space_leakage": terms.null_space_leakage(image),
    }
    floor_terms = {
        "null_space_rounding": terms.null_space_rounding(image),
        "loss_of_orthogonality": terms.loss_of_orthogonality(y),
        "sampling_error": terms.sampling_error(y),
        "rank_truncation": terms.rank_truncation(y),
        "start_vector_error": terms.start_vector_error(y),
        "undecided_rank": terms.undecided_rank(y),
        "unresolved_values": terms.unresolved_values(y),
        "skew_part": terms.skew_part(y),
        "rounding_in_a": terms.rounding_in_a(y, differences),
        "rounding_in_m": terms.rounding_in_m(y, differences, noise),
        "residual_defects": terms.residual_defects(y, differences),
        "defects_at_cusps": terms.defects_at_cusps(y, differences),
    }
    forming = terms.forming_y(y)  # This last term of the floor is not in multiples of the unit.

    main, floor = sum(main_terms.values()), sum(floor_terms.values())
    if math.isnan(main + floor):
        main, floor = 0, math.inf
    sizes = {name: float(unit * size) for name, size in (main_terms | floor_terms).items()}
    return Bound(
        main=float(unit * main),
        floor=float(unit * floor + forming),
        noise=unit * noise.total,
        norm=y.norm,
        weights=weights,
        unit=unit,
        defects=sizes["residual_defects"],
        undecided=sizes["undecided_rank"],
        truncation=sizes["rank_truncation"],
        null_part=null_part,
        from_start=sizes["start_vector_error"],
        worst_at=float(differences.s[differences.G.argmax()]),
        exposure=_exposure(y, noise),
        sensitivity=_sensitivity(y, differences),
        terms=sizes | {"forming_y": forming},
    )


def _exposure(y: Approximant, noise: terms.ProductNoise) -> np.ndarray:
    """Return each Ritz vector's part of the noise, which is 0 for those that are not regular."""
    exposure = np.zeros(len(y.beta))
    exposure[y.regular] = y.unit * noise.errors
    return exposure


def _sensitivity(y: Approximant, differences: DividedDifferences) -> np.ndarray | None:
    """Return the combinations of the defects that enter the error, if the run can measure those alone."""
    if y.projection.residual is None or y.projection.defects is None or not y.regular.all():
        return None
    return y.unit * np.asarray(np.linalg.qr(np.nan_to_num(differences.kernel * differences.beta), mode="r"))
