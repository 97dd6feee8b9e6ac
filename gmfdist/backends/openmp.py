"""Keeping OpenMP from slowing CHOLMOD down."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache


@cache
def _runtimes() -> list[ctypes.CDLL]:
    """Return the loaded OpenMP runtimes that can safely be switched off.

    None can if a BLAS runs on OpenMP. It would still split its work, and wait for threads that never start.
    """
    from threadpoolctl import ThreadpoolController

    loaded = ThreadpoolController()
    layers = {blas.get("threading_layer") for blas in loaded.select(user_api="blas").info()}
    if not layers <= {"pthreads", "disabled"}:
        return []
    return [runtime.dynlib for runtime in loaded.select(prefix="libgomp").lib_controllers]


@contextmanager
def without_openmp() -> Iterator[None]:
    """Run CHOLMOD's loops on one thread.

    Its older versions start four threads for each tiny loop, whatever OMP_NUM_THREADS says, and are slower
    for it. Use this around CHOLMOD alone: MUMPS 5.8 would wait for ever for its threads.
    """
    saved = [(runtime, runtime.omp_get_max_active_levels()) for runtime in _runtimes()]
    for runtime, _ in saved:
        runtime.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        for runtime, levels in reversed(saved):
            runtime.omp_set_max_active_levels(levels)
