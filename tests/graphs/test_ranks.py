from tests import launch


def on_ranks(ranks, *names, timeout=120):
    done = launch.python("-m", "mpi4py", "-m", "tests.graphs.on_ranks", *names, ranks=ranks, timeout=timeout)
    assert (done.returncode, done.stdout) == (0, f"passed {' '.join(names)}\n"), done.stderr


@launch.needs_petsc
def test_on_three_ranks():
    on_ranks(3, "generated", "balance", "tiles", "little_memory", "core", "partitioner")
