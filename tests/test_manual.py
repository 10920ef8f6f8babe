"""The manual's whole examples run, and it lists every public name."""

import re
from pathlib import Path

import pytest

import gpytorch_cgrf as cgrf

from .helpers import manual_examples

ROOT = Path(__file__).parents[1]


@pytest.mark.float32
@pytest.mark.parametrize(
    "page, made", [("README.md", "model"), ("docs/extending.md", "kernel"), ("docs/conditions.md", "clamped")]
)
def test_examples(page, made):
    names = manual_examples(page)
    assert cgrf.verify(names[made]).ok if made == "model" else made in names


def test_every_public_name_is_in_the_reference_with_an_example():
    assert sorted(re.findall(r"auto(?:class|function):: (\w+)", (ROOT / "docs/api.rst").read_text())) == cgrf.__all__
    assert [name for name in cgrf.__all__ if ">>>" not in getattr(cgrf, name).__doc__] == []
