"""Within its tolerance, an answer does not depend on anything but the question."""

from tests.launch import needs_petsc, python
from tests.realistic.families import FAMILIES
from tests.realistic.invariance import CHANGES, agree, answer, drawn


def test_no_change_moves_an_answer():
    answered = [(made, found) for made in map(drawn, range(len(FAMILIES))) if (found := answer(made))]
    compared = {change: sum(agree(found, change(made)) for made, found in answered) for change in CHANGES}
    assert min(compared.values()) >= 8, compared


@needs_petsc
def test_nor_do_the_ranks():
    done = python("-m", "mpi4py", "-m", "tests.realistic.on_ranks", ranks=2, timeout=200)
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr
