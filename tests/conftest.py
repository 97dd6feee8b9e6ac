import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests run concurrently.

from hypothesis import settings

import tests.launch  # noqa: F401  (records the environment before MPI starts)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
