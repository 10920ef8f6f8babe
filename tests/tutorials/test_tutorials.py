"""The tutorials' models against independent truths, and the demo."""

import sys

import numpy as np
import pytest

import gpytorch_cgrf as cgrf
from tutorials import demo
from tutorials.models import burgers, heat, simulated

from ..helpers import assert_close, assert_exact, shared_data


@pytest.mark.parametrize("name, limit", [("Dirichlet", 3e-3), ("Robin and Neumann", 1e-2)])
@pytest.mark.quick_cases(1)
def test_the_heat_solver(name, limit):
    solver = heat.Solver(heat.CASES[name])
    error, coverage = heat.accuracy(solver)
    assert error <= limit and coverage >= 0.95
    held, value = (cgrf.Identity(), 0) if name == "Dirichlet" else (cgrf.Identity() + cgrf.Partial(1), 3)
    assert_close(solver(heat.LEFT.sample(10), held), value, 1e-9)


def test_burgers_snapshot_matches_the_cole_hopf_solution():
    """Around the middle bump, which the ends have not reached."""
    y, middle = np.linspace(-5, 3, 8001), slice(150, 211)
    heat_kernel = np.exp(-((burgers.X[middle, None] - y) ** 2) / 0.4 - np.cumsum(burgers.initial(y)) * 1e-3 / 2)
    expected = (heat_kernel * (burgers.X[middle, None] - y) / 0.1).sum(1) / heat_kernel.sum(1)
    assert burgers.snapshot("Dirichlet")[0, middle] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("kind", burgers.KINDS)
def test_burgers_is_discovered_from_nearly_clean_data(kind):
    truth, surrogate, (a, b) = burgers.snapshot(kind), burgers.Surrogate(kind, True), burgers.KINDS[kind]
    found = burgers.discover(truth, surrogate, 1e-4, 0)
    assert found.coefficients == pytest.approx(burgers.TRUTH, abs=1e-2)
    for u, u_x, _ in (truth, surrogate.fit(found.seen, truth[0, found.seen])[0]):
        assert (a * u + b * u_x)[[0, -1]] == pytest.approx(burgers.end_values(kind), abs=1e-7)


def test_the_simulated_specimen_stretches_like_a_bar():
    truth, along = simulated.Truth(), np.linspace(-10, 10, 2001)
    compliance = np.cumsum(1 / simulated.half_width(along))
    centre = truth(np.c_[0 * along, along][100:-1:100]) / simulated.SPEED
    assert_close(centre, (compliance / compliance[-1])[100:-1:100], 0.02)
    points = simulated.design("medium")
    model, _ = simulated.fit_pair(truth, points, 1e-4)
    assert model.log_mspe(*simulated.observe(truth, points, simulated.TEST, 0.0)) < np.log(1e-4**2)
    assert_exact(model)


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.slow
def test_the_demo(measured, tmp_path, monkeypatch, capsys):
    data = [str(shared_data("tensile", "duodic_specimen_axes.csv"))] if measured else []
    monkeypatch.setattr(sys, "argv", ["demo", *data])
    monkeypatch.setattr(demo, "SIZES", demo.SIZES[:1])
    monkeypatch.chdir(tmp_path)
    demo.main()
    output = capsys.readouterr().out
    rows = {cells[1].strip(): cells[2:-1] for line in output.splitlines() if len(cells := line.split("|")) > 2}
    ours, plain = ([float(cell) for cell in rows[name]] for name in ("constrained", "unconstrained"))
    assert ours[0] < plain[0] and ours[-1] < 1e-9 < plain[-1]
    assert (tmp_path / "output" / "demo.png").stat().st_size > 10_000
