"""The user's functions, in the form and the units that the recurrences and the bound work with."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions import Function
from gmfdist.krylov.domain import domain
from gmfdist.krylov.sampling import sample
from gmfdist.krylov.target import Target
from gmfdist.methods.sigma_max import enclose
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.known import Spectrum
from gmfdist.workspace.rank_tolerance import needed_for

_EXCESSES = 1e-2, 1e-4, 1e-9
"""The enclosure of σmax is narrowed to each of these widths in turn, until no f grows fast within it."""
_WILD = 3
"""An f that grows this many times within the enclosure would weigh on the bound."""


def _tame(targets: Sequence[Target], spectrum: Spectrum) -> bool:
    """Return whether no f is much larger, or undefined, between the ends of σmax's enclosure."""
    top = spectrum.top
    inside = np.linspace(top / 8, top, 50)
    with np.errstate(all="ignore"):  # The refined sample closes in on a pole, however narrow its peak is.
        return all(
            np.abs(sample(t.as_written, top, spectrum.high, scan=False).values).max()
            <= _WILD * np.nanmax(np.abs(t.as_written(inside)), initial=0)
            for t in targets
        )


def _poles(roots: Sequence[complex], scale: float) -> tuple[complex, ...]:
    """Return the poles of M that these poles of f on the user's σ axis stand for."""
    scaled = [complex(root) / scale for root in roots]
    return tuple((root**2).real for root in scaled if abs(root) < 1e150)


def _target(spectrum: Spectrum, f: Function, gram: bool, transposed_form: bool) -> Target:
    axis, scale, span = spectrum.axis, spectrum.axis.scale, spectrum.span()
    if not gram:
        target = Target(
            f.name, f, int(not transposed_form), 1, span, axis, argument=axis.value, noise=f.noise
        )
        return replace(target, poles=_poles(f.poles, scale), damping=f.damping / scale)
    at_zero = f(np.zeros(1))[0]
    singular = not np.isfinite(at_zero)
    # The run is on the Gram matrix of T, or else on that of Tᴴ.
    if singular and spectrum.shape[transposed_form] < spectrum.shape[not transposed_form]:
        raise InputError(f"h = {f.name} must be finite at 0: A is wide, so AᴴA has a null space")
    if singular and transposed_form:
        raise InputError(f"h = {f.name} must be finite at 0 in the transposed form: use --form direct")
    target = Target(f.name, f, 0, 0, span, axis, argument=lambda s: axis.value(s) ** 2, noise=f.noise)
    if transposed_form:
        return replace(target, formula=lambda z: f(z) - at_zero, power=1, order=2, offset=at_zero)
    return replace(target, singular=True) if singular else replace(target, at_null=at_zero)


def ordinary_target(spectrum: Spectrum, f: Function, at_origin: complex, truncated: bool) -> Target:
    """Return the target for the ordinary function of an M that has no factor, on both sides of the origin."""
    axis, span = spectrum.axis, spectrum.span(truncated)
    depth = math.sqrt(max(-spectrum.bottom, 0))
    poles = (0.0,) * (f.poles == (0,) and axis.origin == 0)
    target = Target(f.name, f, 0, 0, span, axis, argument=axis.argument, noise=f.noise)
    target = replace(target, poles=poles, truncated=truncated, depth=depth)
    if spectrum.definite:
        return target
    return replace(target, at_null=at_origin) if np.isfinite(at_origin) else replace(target, singular=True)


def as_targets(
    state: OperatorState,
    functions: Sequence[Function],
    gram: Sequence[Function],
    transposed_form: bool,
) -> list[Target]:
    """Return the targets for a run on the Gram matrix.

    Those of the ``gram`` functions come last. Collective.
    """
    spectrum = state.spectrum
    if transposed_form:
        state.note("transposed form")
    wanted = [_target(spectrum, f, False, transposed_form) for f in functions]
    wanted += [_target(spectrum, h, True, transposed_form) for h in gram]
    cut = truncations(state, functions, gram)
    return fitted(state, [replace(t, truncated=so) for t, so in zip(wanted, cut, strict=True)])


def truncations(
    state: OperatorState, functions: Sequence[Function], gram: Sequence[Function] = (), at_null: complex = 0.0
) -> list[bool]:
    """Return whether each function, and then each ``gram`` function, needs the rank tolerance. Collective."""
    of_gram = [needed_for(state, h, h(np.zeros(1))[0], power=2) for h in gram]
    return [needed_for(state, f, at_null) for f in functions] + of_gram


def for_sums(state: OperatorState, functions: Sequence[Function], at_null: complex) -> list[Target]:
    """Return the targets V f(Σ) Vᴴ, whose trace is the sum over the singular values. Collective."""
    axis, span = state.spectrum.axis, state.spectrum.span()
    blank = Target("", np.asarray, 0, 0, span, axis, at_null=at_null, argument=axis.value)
    wanted = [
        replace(blank, name=f.name, formula=f, poles=_poles(f.even_poles, axis.scale), truncated=truncated)
        for f, truncated in zip(functions, truncations(state, functions, at_null=at_null), strict=True)
    ]
    return fitted(state, wanted)


def fitted(state: OperatorState, wanted: list[Target], narrow: bool = True) -> list[Target]:
    """Return the targets with their spans and domains, and enclose σmax as closely as they need.

    Collective.
    """
    comm = state.T.comm
    if not state.spectrum.top:
        return wanted
    for excess in _EXCESSES if narrow else ():
        if comm.once(_tame, wanted, state.spectrum):
            break
        enclose(state, 1 + excess)
    state.lanczos.close()
    spectrum = state.spectrum
    spans = [spectrum.span(target.truncated) for target in wanted]
    domains = comm.once(
        lambda: [
            domain(t.formula, t.argument, low, spectrum.top, high)
            for t, (low, high) in zip(wanted, spans, strict=True)
        ]
    )
    wanted = [replace(t, span=span, domain=own) for t, span, own in zip(wanted, spans, domains, strict=True)]
    spans = comm.once(lambda: [target.whole_span() for target in wanted])
    return [replace(target, span=span) for target, span in zip(wanted, spans, strict=True)]
