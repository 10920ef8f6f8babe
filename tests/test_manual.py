"""The manual's whole examples run, and it lists every public name."""

import re
from pathlib import Path

import gpytorch
import pytest
import torch

import gpytorch_cgrf as cgrf

ROOT = Path(__file__).parents[1]


@pytest.mark.float32
@pytest.mark.parametrize(
    "page, made", [("README.md", "model"), ("docs/extending.md", "kernel"), ("docs/conditions.md", "clamped")]
)
def test_examples(page, made):
    names = {"cgrf": cgrf, "torch": torch, "gpytorch": gpytorch}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(example, names)
    assert cgrf.verify(names[made]).ok if made == "model" else made in names


def test_every_public_name_is_in_the_reference_with_an_example():
    assert sorted(re.findall(r"auto(?:class|function):: (\w+)", (ROOT / "docs/api.rst").read_text())) == cgrf.__all__
    assert [name for name in cgrf.__all__ if ">>>" not in getattr(cgrf, name).__doc__] == []
