from functools import partial

import pytest

from tests.core.edge_cases import CASES
from tests.oracle import ENGINES, quietly


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_edge_case(case, engine):
    case(partial(quietly, engine=engine))
