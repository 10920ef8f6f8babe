"""The README's survey, on files of a made-up lake: python readme_survey.py README.md

It writes into the working folder. `installs.sh` runs this outside the checkout.
"""

import math
import re
import sys
from pathlib import Path

import geopandas
import numpy as np
import rasterio

import gpytorch_cgrf as cgrf

EAST, NORTH, UTM = 363_700, 5_800_800, 25833
RADIUS, DEEPEST = 400, 8


def write_files():
    """A bowl, sounded along six diameters."""
    geopandas.GeoSeries.from_xy([EAST], [NORTH], crs=UTM).buffer(RADIUS).to_file("lake.shp")
    track, along = np.arange(6).repeat(20), np.tile(np.linspace(-380, 380, 20), 6)
    places = geopandas.GeoSeries.from_xy(EAST + along * np.cos(track), NORTH + along * np.sin(track), crs=UTM)
    depth = DEEPEST * (1 - (along / RADIUS) ** 2) + 0.05 * np.random.default_rng(0).standard_normal(len(track))
    geopandas.GeoDataFrame({"track": track, "depth": depth}, geometry=places.to_crs(4326)).to_file("soundings.gpkg")


def main(readme):
    write_files()
    names = {"cgrf": cgrf}
    (example,) = re.findall(r"```py\n(.*?)```", Path(readme).read_text(encoding="utf-8"), re.DOTALL)
    exec(example, names)

    assert math.isclose(names["volume"].mean, math.pi * RADIUS**2 * DEEPEST / 2, rel_tol=0.03)
    with rasterio.open("depth.tif") as image:
        (bands,) = image.sample([(EAST, NORTH)])
    assert math.isclose(bands[0], DEEPEST, abs_tol=0.2)


if __name__ == "__main__":
    main(sys.argv[1])
