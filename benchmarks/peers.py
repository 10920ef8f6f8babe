"""What people make maps with today. Each takes readings and points, and gives the mean and any deviation there."""

from __future__ import annotations

import numpy as np
import scipy
import torch
from torch import Tensor

_MOST_TO_FIT = 100_000


def gpboost(x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """Its Vecchia model with Matérn 3/2 and the default neighbours. At most 100,000 readings fit it, to save hours."""
    from gpboost import GPModel

    x, y, at = x.contiguous(), y.contiguous(), at.contiguous()  # it misreads a column of a larger table

    def model_of(points: Tensor) -> GPModel:
        options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
        return GPModel(gp_coords=points.numpy(), num_parallel_threads=torch.get_num_threads(), **options)

    model = model_of(x[:_MOST_TO_FIT])
    model.fit(y=y[:_MOST_TO_FIT].numpy(), X=np.ones((len(y[:_MOST_TO_FIT]), 1)))
    level, fitted = float(np.ravel(model.get_coef())[0]), np.ravel(model.get_cov_pars())[:3]
    belief = model_of(x).predict(
        y=y.numpy() - level, gp_coords_pred=at.numpy(), cov_pars=fitted, predict_var=True, predict_response=False
    )
    return torch.from_numpy(level + belief["mu"]), torch.from_numpy(belief["var"]).sqrt()


def moving_window(x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, None]:
    """PyKrige's ordinary kriging from 30 neighbours. It holds all pairs of readings, so it needs 0.8 GB for 10,000."""
    from pykrige.ok import OrdinaryKriging

    model = OrdinaryKriging(*x.numpy().T, y.numpy(), variogram_model="exponential", nlags=40, weight=True)
    means = []
    for some in at.split(10_000):
        mean, _ = model.execute("points", *some.numpy().T, backend="loop", n_closest_points=30)
        means.append(torch.from_numpy(np.asarray(mean)))
    return torch.cat(means), None


def triangulation(x: Tensor, y: Tensor, at: Tensor) -> tuple[Tensor, None]:
    """Linear on Delaunay triangles, and the nearest reading beyond them."""
    origin = x.mean(0)
    places, wanted = (x - origin).numpy(), (at - origin).numpy()
    linear, nearest = (scipy.interpolate.griddata(places, y.numpy(), wanted, way) for way in ("linear", "nearest"))
    return torch.from_numpy(np.where(np.isnan(linear), nearest, linear)), None
