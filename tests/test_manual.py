"""The manual's whole examples run, and it lists every public name."""

import re
from pathlib import Path

import pytest
import torch

import gpytorch_cgrf as cgrf

from .helpers import assert_close, manual_examples

ROOT = Path(__file__).parents[1]


@pytest.mark.float32
@pytest.mark.parametrize(
    "page, made", [("README.md", "model"), ("docs/extending.md", "kernel"), ("docs/conditions.md", "clamped")]
)
def test_examples(page, made):
    names = manual_examples(page)
    assert cgrf.verify(names[made]).ok if made == "model" else made in names


@pytest.mark.slow
@pytest.mark.float32
def test_the_examples_of_fields_and_plots():
    assert 3e6 < manual_examples("docs/fields.md")["volume"].mean < 8e6
    assert manual_examples("docs/plots.md")["steady"].ok


@pytest.mark.float32
@pytest.mark.slow
def test_the_examples_of_equations():
    names = manual_examples("docs/equations.md")
    assert names["temperature"].mean.item() == pytest.approx(18.25, abs=0.01)
    assert names["found"].of(names["flux"], torch.tensor([[0.5, 0.0]])).mean.item() == pytest.approx(1, abs=0.1)
    x = torch.linspace(0, 1, 9).double()
    assert names["sound"].ok
    assert_close(names["sound"](x).mean, torch.view_as_real((6j * x).exp()), 1e-3)


@pytest.mark.float32
def test_the_examples_of_materials():
    names = manual_examples("docs/materials.md")
    flux = 30 / (0.25 / 0.7 + 0.05 / 0.04 + 0.4)
    assert names["layered"](torch.tensor([0.07])).mean.item() == pytest.approx(293 - 0.1 * flux, abs=1e-3)
    face = names["radiating"](torch.tensor([0.1], dtype=torch.float64)).mean.item()
    assert 20 * (600 - face) == pytest.approx(names["emission"] * (face**4 - 300**4), rel=1e-5)


def test_every_public_name_is_in_the_reference_with_an_example():
    assert sorted(re.findall(r"auto(?:class|function):: (\w+)", (ROOT / "docs/api.rst").read_text())) == cgrf.__all__
    assert [name for name in cgrf.__all__ if ">>>" not in getattr(cgrf, name).__doc__] == []
