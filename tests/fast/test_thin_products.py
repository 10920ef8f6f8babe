"""Large dense matrices in conjugate gradients."""

import pytest
import torch

from gpytorch_cgrf.fast.thin_products import DenseCovariance

from ..helpers import assert_close, model_of


@pytest.mark.parametrize("as_rows", [False, True])
def test_conjugate_gradients_get_the_same_products(as_rows, monkeypatch):
    monkeypatch.setattr("gpytorch_cgrf.fast.thin_products._rows_are_faster", lambda: as_rows)
    domain, model = model_of("product")
    matrix, columns = (
        model.covar_module(*model.train_inputs, domain.sample(600)).evaluate_kernel(),
        torch.randn(600, 11),
    )
    assert isinstance(matrix, DenseCovariance)
    assert_close(matrix @ columns, matrix.to_dense() @ columns)
