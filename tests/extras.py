"""Each extra's feature, as a user would run it: python extras.py [the extras that are installed ...]

The features of the other extras must fail, and name their extra. `installs.sh` runs this outside the checkout.
"""

import sys
from pathlib import Path

import torch

import gpytorch_cgrf as cgrf


def plot():
    from gpytorch_cgrf.plotting import plot_field

    plot_field(lambda x: x.sum(-1), cgrf.Disk([0, 0], 1)).figure.savefig("disk.png")
    assert Path("disk.png").stat().st_size > 5000


def maps():
    triangle = cgrf.Polygon.from_geometry("POLYGON ((0 0, 2 0, 0 2, 0 0))")
    assert triangle.contains(torch.tensor([[0.5, 0.5], [1.5, 1.5]])).tolist() == [True, False]
    pond = cgrf.Polygon.from_geometry("POLYGON ((25 65, 25.01 65, 25 65.01, 25 65))", crs="EPSG:4326")
    x = pond.sample(8)
    cgrf.fit_field(x, x[:, 0], domain=pond).raster(100).rio.to_raster("pond.tif")
    assert Path("pond.tif").stat().st_size > 500


def mesh():
    Path("wedge.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 2 3\nf 1 2 4\nf 1 3 4\nf 2 3 4\n")
    wedge = cgrf.Solid.from_file("wedge.obj")
    kernel = cgrf.ConstrainedKernel(cgrf.HalfIntegerMaternKernel(2.5), [cgrf.Dirichlet(wedge.boundary)])
    assert kernel(wedge.boundary.sample(20), diag=True).max() < 1e-10 < kernel(wedge.sample(20), diag=True).max()


def botorch():
    from gpytorch_cgrf.botorch import ConstrainedSingleTaskGP

    x = torch.tensor([[10.0], [30.0], [40.0]])
    model = ConstrainedSingleTaskGP(x, 3 * x, [cgrf.Dirichlet(cgrf.Interval(0, 50).left, 20.0)])
    assert abs(model.posterior(0 * x[:1]).mean.item() - 20) < 1e-8


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for feature in (plot, maps, mesh, botorch):
        extra = feature.__name__
        if extra in sys.argv[1:]:
            feature()
            print(f"{extra} works")
            continue
        try:
            feature()
        except ImportError as error:
            assert f'extra "{extra}"' in str(error), error
        else:
            sys.exit(f"The feature of {extra} ran without that extra.")
