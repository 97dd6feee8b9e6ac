"""The sentences of a plan. To find what caused one, search the package for the name of its event."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from gmfdist.planning.plan import PlanEntry, Solves

NEEDS = {
    "bound": "The bound needed a lower end",
    "null space": "A Ritz value might belong to the null space",
    "rank": "The sum depends on the rank",
    "gap": "The bound needed a gap around a pole of f",
}
"""Why a lower end or a gap was sought."""
_COUNTS = {
    "dense": "by a dense factor of {}, which each rank holds whole",
    "gram": "by inertia",
    "augmented": "by the inertia of the augmented matrix",
}
_FOR_POLES = "The poles asked for depend on the least singular value"
_WHOLE = ", with A whole on each rank"
_PREFIXES = {"": "", "probe": "For the probe: ", "next": "Next, but not done here: "}


def _workers(solves: Solves) -> str:
    if solves.ranks == 1:
        return f"concurrently on {solves.workers} threads"
    which = "ranks" if solves.workers == solves.ranks else "groups of ranks"
    return f"concurrently on {solves.workers} {which} that each hold the whole matrix"


def _solves(solves: Solves) -> str:
    how = f"{solves.kind} solves" + " by dense Cholesky factors" * solves.dense
    if solves.workers > 1:
        return f"{how}, {_workers(solves)}"
    return how + f", for which each rank holds {solves.M} whole" * (solves.dense and solves.ranks > 1)


def _listed(poles: Iterable[complex]) -> str:
    return ", ".join(f"{pole:.2g}" for pole in poles)


def _switch(left: str, taken: str, rest: float, cost: float) -> str:
    outlook = f"would take about {rest:.2g} s more" if rest < float("inf") else "would run out of steps"
    return f"The {left} {outlook}: {taken} are cheaper, at about {cost:.2g} s"


def _zolotarev(count: int, eigen: bool, span: tuple[float, float], solves: Solves) -> str:
    served = f"{'eigenvalues' if eigen else 'σ'} in [{span[0]:.2g}, {span[1]:.2g}]"
    return (
        f"{count} Zolotarev poles for {served}{', in turn' * (solves.workers == 1)}, with {_solves(solves)}"
    )


def _gap(f: str, left: float, right: float, noun: str) -> str:
    digits = next((d for d in range(6, 17) if f"{left:.{d - 1}g}" != f"{right:.{d - 1}g}"), 17)
    return f"{f} has no value somewhere in [{left:.{digits}g}, {right:.{digits}g}], which holds no {noun}"


def _counted(
    why: str, noun: str, tau: float, way: str, M: str, beside: bool = False, solves: Solves | None = None
) -> str:
    text = f"{NEEDS[why]}, so {noun}s were counted at {tau:.2g} {_COUNTS[way].format(M)}"
    return (
        text
        + ", beside a factorization for the null space" * beside
        + (f": {_workers(solves)}" if solves else "")
    )


SENTENCES: dict[str, str | Callable[..., str]] = {
    "switch": _switch,
    "interrupted": "A signal stopped the work",
    "resumed": "The work went on from the checkpoint",
    "not repeated": "The saved run was made again, since its second pass rounded in another way",
    "time limit": "The time limit of {seconds:g} s stopped the work, or ruled out a method that takes longer",
    # The matrix and the operator
    "empty left out": "Empty rows ({rows}) and columns ({columns}) were left out",
    "reordered": "Rank 0 held the whole matrix to reorder it, so that each rank has few neighbours",
    "not reordered": "Rank 0 held the whole matrix, and found no better order",
    "partitioned": "PETSc's partitioner reordered the matrix, so that each rank has few neighbours",
    "not partitioned": "PETSc's partitioner found no better order of the matrix",
    "noise": "The products of A showed noise of {noise:.0e}·σmax, which the bound includes",
    "transposed form": "The transposed form: the recurrence runs on Aᴴ from A b",
    "zero": lambda of_gram: "A is zero, and so is y" if of_gram else "A is a multiple of the identity",
    "semidefinite": lambda sure: (
        f"A is Hermitian and {'' if sure else 'seems '}semidefinite, so the recurrence runs on A itself, "
        "with poles on the σ axis"
    ),
    "indefinite": "A turned out to be indefinite, so the run began again on AᴴA",
    "factorization failed": "A factorization failed, as if A were indefinite, so the run began again on AᴴA",
    "Gram too": "That fell short, so AᴴA was tried too",
    # The ordinary function of a Hermitian matrix
    "nearly Hermitian": "A is Hermitian to within {asymmetry:.0e}, which the bound includes",
    "limit at 0": "The formula {f} has no value at 0, so its limit, {limit:.6g}, is taken there",
    "shift": "The recurrence runs on A itself, with poles on the eigenvalues' axis {side} {origin:.6g}",
    "shift refuted": "A has eigenvalues beyond {origin:.6g} after all, so the run began again",
    "gap": _gap,
    "no gap": "{f} has no value at {point:.6g}, which may be {one}",
    "gap counted": lambda noun, way, M: f"{NEEDS['gap']}, so {noun}s were counted {_COUNTS[way].format(M)}",
    "counted as the origin": "Eigenvalues within {zone:.1e} of {origin:.6g} count as that",
    "one side assumed": "A is taken to have no eigenvalue beyond {origin:.6g}, where {f} is undefined",
    "all eigenvalues": lambda whole: (
        "All eigenvalues were computed, to see where f must be known" + _WHOLE * whole
    ),
    "counted to the end": lambda whole: (
        "f grows fast beyond the spectrum, so eigenvalues were counted to find its end" + _WHOLE * whole
    ),
    # Polynomial and dense methods
    "polynomial": "Polynomial steps, which need no set-up and show the spectrum",
    "polynomial again": "Polynomial steps were taken up again",
    "polynomial forecast": "After {step} steps κ looked like {kappa:.2g}: about {steps:.0f} would be needed",
    "preview forecast": "κ looks like {kappa:.2g}; about {steps:.0f} polynomial steps should do",
    "cut short": "Polynomial steps were cut short, since they would need over {steps:.0f}",
    "compressed": "The basis was compressed whenever it filled its memory",
    "Golub-Kahan": "Rounding in AᴴA stopped a run short of the tolerance: Golub-Kahan took over",
    "orthogonal": "Rounding stopped a short recurrence before the tolerance: orthogonal bases took over",
    "complete basis": "The matrix is small enough to finish with a full orthogonal basis and no poles",
    "diagonalized": lambda M, ranks: (
        f"{M} was diagonalized as a dense matrix" + " that each rank holds whole" * (ranks > 1)
    ),
    "dense SVD": lambda ranks: (
        "The SVD of A was computed as that of a dense matrix" + ", whole on rank 0" * (ranks > 1)
    ),
    # Poles
    "gathered": "Rank 0 had room to gather {M}, where that predicts the fill of a factor sooner or better",
    "core analysed": "Rank 0 gathered the longest rows and columns, whose fill a factor has at least",
    "fill analysed": "The fill of a factor was analysed",
    "Zolotarev": _zolotarev,
    "own poles": lambda poles, solves: (
        f"The poles of f itself, or a stand-in for 0: {_listed(poles)}, with {_solves(solves)}"
    ),
    "decay poles": lambda poles, solves: f"Poles where f dies out: {_listed(poles)}, with {_solves(solves)}",
    "closing in": lambda solves: f"Conjugate poles, closing in on the features of f, with {_solves(solves)}",
    "own complex poles": lambda solves: f"f is rational, so its own poles were taken, with {_solves(solves)}",
    "named poles": lambda poles, solves: f"Poles {poles}, as asked, with {_solves(solves)}",
    "poles added": "The spectrum reached lower than estimated, so poles were added: {pole:.2g}",
    "too low for one side": "The spectrum reached too low for the one-sided recurrence",
    "Chebyshev series": "A Chebyshev series, whose error is bounded over the whole enclosure of the spectrum",
    "partial fractions": lambda count, solves: (
        f"Partial fractions with {count} pole{'s' * (count > 1)}, whose error is bounded over the whole "
        f"enclosure of the spectrum, with {_solves(solves)}"
    ),
    "counted roughly": "Lanczos steps on a random vector showed about how many {noun}s lie beyond a point",
    "leading sought": "The {noun}s at one end of the spectrum were sought, with their vectors",
    "leading pairs": lambda count, noun, beyond, terms: (
        f"{count} {noun}s were computed, and Lanczos steps on a random vector found no other beyond "
        f"{beyond:.6g}"
        + ("; a Chebyshev series served the others" if terms else ", up to which f is negligible")
    ),
    "conjugate gradients": "Tikhonov's filter is one linear system, so conjugate gradients were taken",
    "linear system": lambda solves: f"Tikhonov's filter is one linear system, with {_solves(solves)}",
    # Sharper bounds
    "weighed": "Residuals were measured in the norm of (M + τ²)⁻¹ with τ near σmin, for a sharper bound",
    "measured precisely": "The least Ritz values' residuals were measured with precise products",
    "damped start": "Rounding in A b stood in the way, so the run began again from a damped start vector",
    "measured start": "A b may be less noisy than other products, so its error was measured",
    "direct form": "Rounding stopped the transposed form too soon, so the direct form was tried",
    "no null part": "Where {f} is infinite, b is taken to have no part: none was seen",
    "tiny values measured": "The part of y from the singular values below the rank tolerance was measured",
    # The ends of the spectrum
    "bisected": "Lanczos could not enclose σmax closely enough, so inertia counts bisected it",
    "all values": lambda why, noun, whole: f"{NEEDS[why]}, so all {noun}s were computed" + _WHOLE * whole,
    "positive vector": lambda why: (
        f"{NEEDS[why]}, so inverse iteration sought a positive vector that shows one"
    ),
    "counted": _counted,
    "null space sought": lambda small, solves: (
        f"The count left {small} beyond that point, so a null space was looked for"
        + f", {_workers(solves)}" * (solves.workers > 1)
    ),
    "rank counted": f"The count left some beyond that point, so the rank was counted {_COUNTS['augmented']}",
    "probed": lambda why: f"{NEEDS[why]} that no inertia count could give, so a probe was run",
    "all values for poles": f"{_FOR_POLES}, so all were computed",
    "probed for poles": f"{_FOR_POLES}, so a probe was run",
    # Traces and diagonals
    "stacked": "Each block of vectors took one Lanczos recurrence, with no set-up",
    "probe given up": "The run on a probe was given up, since an exact way had become cheaper",
    "outliers deflated": "The {count} largest {noun}s were deflated",
    "range deflated": "The range of f(M) times random vectors was deflated",
    "control variate": "A multiple of {M}, whose trace is known, was taken off f",
    "unit vectors": "The forms of all {count} unit vectors were added up",
    "stored": "The operator was stored, from its products with all unit vectors",
    "dense eigenvalues": lambda M, whole: (
        f"All eigenvalues of {M} were computed" + f", with {M} whole on a rank" * whole
    ),
    "dense singular values": lambda whole: (
        "All singular values of A were computed"
        + ", with a triangle of its QR factors whole on a rank" * whole
    ),
    "tiny values narrowed": "The singular values within rounding of 0 were measured with precise products",
    "determinant": lambda M, whole: (
        f"Factors of {M} enclosed the determinant" + ", with that matrix whole on each rank" * whole
    ),
    "no determinant": "{M} is too near to singular, or too large, for a determinant",
    "step function": "f is a step function, so {noun}s were counted by inertia",
}
"""For each event's name: a format string, or a function of its facts."""


def _sentence(entry: PlanEntry) -> str:
    wording, facts, made = SENTENCES[entry.event.name], dict(entry.event.facts), entry.factorizations
    text = wording.format(**facts) if isinstance(wording, str) else wording(**facts)
    amounts = {
        f"{made} factorization{'s' * (made > 1)}": made,
        f"estimated at {entry.cost:.2g} s": entry.cost,
    }
    shown = ", ".join(words for words, amount in amounts.items() if amount)
    return _PREFIXES[entry.role] + (f"{text} ({shown})." if shown else f"{text}.")


def sentences(entries: Iterable[PlanEntry]) -> tuple[str, ...]:
    """Return a sentence for each entry, with the factorizations that it led to and their estimated cost."""
    return tuple(map(_sentence, entries))
