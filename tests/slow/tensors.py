"""PyTorch's tensors: ``make test-torch``."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gmfdist
from tests.applications.support import filtered, gmf

A = np.array([[1, 0, 2, 0], [0, 0.5, 0, 0], [3, 0, 0, 4], [0, 1, 1, 0]])
LAYOUTS = [
    lambda t: t,
    lambda t: t.to_sparse(),
    lambda t: t.to_sparse_csr(),
    lambda t: t.to_sparse_csc(),
    lambda t: t.to_sparse_bsr((2, 2)),
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_layouts_and_types(layout, dtype):
    tensor, b = layout(torch.tensor(A, dtype=dtype)).requires_grad_(), torch.arange(4.0, requires_grad=True)
    assert_allclose(gmfdist.apply(tensor, "sqrt", b).y, gmf(A, np.sqrt) @ np.arange(4), rtol=1e-7)
    assert_allclose(
        gmfdist.regularize(tensor, b.to_sparse(), 0.1).x, filtered(A, np.arange(4), 0.1), rtol=1e-7
    )


def test_a_lazy_conjugate():
    assert_allclose(gmfdist.apply(torch.tensor(A * 1j).conj(), "identity", np.ones(4)).y, -1j * A.sum(axis=1))


def test_a_tensor_too_large_to_be_dense_with_repeated_entries():
    n = 10**6
    tensor = torch.sparse_coo_tensor([[0, 0, n - 1], [5, 5, 0]], [1.0, 3.0, 9.0], (n, n))
    assert_allclose(gmfdist.apply(tensor, "sqrt", torch.ones(n)).y[[0, 1, -1]], [2, 0, 3])


@pytest.mark.parametrize(
    "tensor, cause",
    [
        (torch.empty(4, 4, device="meta"), r"torch.Tensor.*\.cpu\(\)"),
        (torch.eye(4).to_sparse(1), "to_sparse"),
    ],
)
def test_refusals(tensor, cause):
    with pytest.raises(gmfdist.InputError, match=cause):
        gmfdist.apply(tensor, "sqrt", np.ones(4))
