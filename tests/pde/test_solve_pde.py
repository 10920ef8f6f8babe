"""`solve_pde`, against closed forms and finite elements."""

import math
import pickle
import warnings

import gpytorch
import pytest
import torch
from torch.nn import Parameter

import gpytorch_cgrf as cgrf
from benchmarks.equations import problems
from gpytorch_cgrf import Component, Dirichlet, Identity, Laplacian, Neumann, Nonlinear, Partial, solve_pde

from ..helpers import assert_close, assert_exact, rbf
from ..saved.results import oscillator

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::gpytorch.utils.warnings.NumericalWarning")
ROD, SQUARE = cgrf.Interval(0, 1), cgrf.Box([0, 0], [1, 1])
ENDS = [Dirichlet(ROD.boundary)]


def assert_solves(problem, error, **options):
    """The error is relative to the truth's deviation, and the bands must cover."""
    solution, x = solve_pde(**problem.arguments, **options), problem.domain.sample(300)
    belief, truth = solution(x), problem.truth(x)
    assert solution.ok, solution
    assert (belief.mean - truth).square().mean().sqrt() < error * truth.std()
    assert ((belief.mean - truth).abs() < 3 * belief.stddev).double().mean() > 0.85
    return solution


@pytest.mark.parametrize(
    "name, error, points",
    [
        ("robin_rod", 1e-6, None),
        ("boundary_layer", 1e-4, None),
        ("beam", 1e-6, 64),
        ("heat_with_cooling_ends", 2e-3, 500),
        ("quenched_slab", 2e-3, None),
        ("torsion_of_an_l", 1e-3, 200),
        ("plucked_string", 1e-4, 300),
        ("cubic", 1e-3, 300),
        ("open_sides", 0.02, 100),
    ],
)
@pytest.mark.quick_cases(1)
def test_problems(name, error, points):
    assert_exact(assert_solves(getattr(problems, name)(), error, points=points).model)


@pytest.mark.slow
def test_nafems_t4():
    plate = cgrf.Box([0, 0], [0.6, 1])
    cooled = cgrf.Robin(plate.face(0, "upper") | plate.face(1, "upper"), 750, 52)
    solution = solve_pde(
        Laplacian(), [Dirichlet(plate.face(1, "lower"), 100), Neumann(plate.face(0, "lower")), cooled], points=100
    )
    assert solution.ok
    assert solution(torch.tensor([[0.6, 0.2], [0.0375, 0.9375]])).mean.tolist() == pytest.approx(
        [18.25, 6.42], abs=0.01
    )


def test_four_rows_and_no_readings():
    problem = problems.robin_rod()
    x = torch.tensor([[0.2], [0.7], [1.3], [1.8]])
    with warnings.catch_warnings(action="ignore"):
        solutions = [
            solve_pde(**problem.arguments, points=x),
            solve_pde(**problem.arguments | {"source": (x, 2 + 0 * x)}),
        ]
    for solution in solutions:
        assert_close(solution(x).mean, problem.truth(x), 0.01)


@pytest.mark.slow
def test_a_coefficient_on_a_jagged_outline():
    problem = problems.jagged_membrane()
    (estimate,) = solve_pde(**problem.arguments, points=100).coefficients
    assert abs(estimate.value - 1) < 3 * estimate.standard_error < 0.03


def test_a_jump_in_a_differentiated_coefficient_is_named():
    conductivity = lambda x: torch.where(x[..., 0] < 0.5, 1.38, 400.0)
    with pytest.raises(ValueError, match=r"jumps from (1.38 to 400|400 to 1.38) near \(0.5\)"):
        solve_pde(Partial(0) @ (conductivity * Partial(0)), [Dirichlet(ROD.left, 293.15), Neumann(ROD.right, 0.5)])


@pytest.mark.parametrize("place", ["operator", "function", "source", "condition"])
@pytest.mark.quick_cases(3)
def test_standard_errors_and_bands_match_least_squares(place):
    """Each problem has the solution theta phi(x), to first order in the unknown."""
    theta, x = Parameter(torch.tensor(1.3)), ROD.sample(40)
    shape = (lambda p: p[..., 0]) if place == "condition" else lambda p: p[..., 0] * (1 - p[..., 0])
    y = 2 * shape(x) + 0.01 * torch.randn(40)
    equation, conditions, source = {
        "operator": (-(theta * Laplacian()), ENDS, 8.0),
        "function": (Nonlinear(lambda p, curvature: -theta * curvature, Laplacian()), ENDS, 8.0),
        "source": (-Laplacian(), ENDS, lambda p: 2 * theta + 0 * p[..., 0]),
        "condition": (Laplacian(), [Dirichlet(ROD.left), Dirichlet(ROD.right, theta)], 0.0),
    }[place]
    solution = solve_pde(equation, conditions, source, (x, y))
    amplitude = shape(x) @ y / (shape(x) @ shape(x))
    error = ((y - amplitude * shape(x)).square().sum() / 39 / (shape(x) @ shape(x))).sqrt()
    (estimate,) = solution.coefficients
    expected = 4 / amplitude if place in ("operator", "function") else amplitude
    assert solution.ok and theta.requires_grad and theta.item() == pytest.approx(estimate.value)
    assert estimate.value == pytest.approx(expected.item(), abs=0.05 * error.item())
    assert estimate.standard_error == pytest.approx(error.item(), rel=0.1)
    theta.data.fill_(7.0)  # the solution keeps its own value
    assert_close(solution(x).stddev / (error * shape(x)), 1.0, 0.1)
    assert "±" in repr(solution)


def test_a_noisy_source_and_a_coefficient():
    theta, x, z = Parameter(torch.tensor(0.5)), ROD.sample(20), ROD.sample(30)
    truth = lambda p: (math.pi * p[..., 0]).sin()
    data, source = (x, truth(x) + 0.01 * torch.randn(20)), (z, 2 * math.pi**2 * truth(z) + 0.2 * torch.randn(30))
    (estimate,) = solve_pde(-(theta * Laplacian()), ENDS, source, data).coefficients
    assert abs(estimate.value - 2) < 3 * estimate.standard_error < 0.1


def test_units_do_not_matter():
    x = ROD.sample(20)
    for length, value in ((1e-4, 1e7), (1e5, 1e-6)):
        rod = cgrf.Interval(5 * length, 6 * length)
        solution = solve_pde(
            length**2 * Laplacian() - 9.0 * Identity(), [Dirichlet(rod.left), Dirichlet(rod.right, value)]
        )
        assert_close(solution(length * (5 + x)).mean / value, (3 * x[:, 0]).sinh() / math.sinh(3), 1e-6)


def test_a_system_and_derivatives():
    time = cgrf.Interval(0, 6)
    equations = [Partial(0) @ Component(0) - Component(1), Partial(0) @ Component(1) + Component(0)]
    solution, t = (
        solve_pde(equations, [Dirichlet(time.left, 0.0, task=0), Dirichlet(time.left, 1.0, task=1)]),
        time.sample(9),
    )
    assert solution.ok
    assert_close(solution(t).mean, torch.cat([t.sin(), t.cos()], -1), 1e-5)
    assert solution(t).variance.shape == (9, 2)
    assert_close(solution(t, Partial(0) @ Component(1)).mean, -t[:, 0].sin(), 1e-4)


@pytest.mark.float32
def test_its_model_is_an_ordinary_one_and_a_kernel_may_be_given():
    solution, x = solve_pde(-Laplacian(), ENDS, 8.0, points=12, kernel=rbf(0.5)), ROD.sample(7).double()
    assert "given kernel" in repr(solution) and len(solution.points) == 12
    truth = 4 * x[:, 0] * (1 - x[:, 0])
    twin = pickle.loads(pickle.dumps(solution.model))
    for values in (solution(x).mean, twin(cgrf.tag(x, 0)).mean, cgrf.sample_paths(twin, 1)(x)[0]):
        assert_close(values, truth, 1e-3)


def product_of_two():
    x, a, b = ROD.sample(20), Parameter(torch.tensor(1.0)), Parameter(torch.tensor(2.0))
    return solve_pde(a * (b * Laplacian()), ENDS, -2.0, (x, x[:, 0] * (1 - x[:, 0]) + 0.01 * torch.randn(20)))


FAILURES = {
    "not resolved.*did not converge": lambda: solve_pde(**problems.boundary_layer(1e-5).arguments, points=128),
    "did not converge": lambda: solve_pde(
        Nonlinear(lambda x, a, u: a + 6 * u.exp(), Laplacian(), Identity()), ENDS, points=32
    ),
    "too few conditions": lambda: solve_pde(Laplacian(), [Dirichlet(ROD.left)], 2.0),
    "too few": lambda: solve_pde(Laplacian(), [Neumann(SQUARE.boundary)], lambda x: (math.pi * x[..., 0]).cos()),
    "cannot identify coefficient 1.*coefficient 2": product_of_two,
    "cannot identify the": lambda: solve_pde(Parameter(torch.tensor(1.0)) * Laplacian(), ENDS, 1.0),
}


@pytest.mark.parametrize("cause", FAILURES)
@pytest.mark.quick_cases(1)
def test_a_failure_gives_one_warning_that_names_the_cause(cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        solution = FAILURES[cause]()
    assert len(caught) == 1 and not solution.ok and "FAILED" in repr(solution)


@pytest.mark.parametrize(
    "message, arguments",
    [
        ("bounded", {"conditions": [Dirichlet(cgrf.Interval(0, math.inf).left)]}),
        ("outside the domain", {"data": ([[2.0]], [1.0])}),
        (r"shape \(2,\)", {"data": ([[0.2], [0.3]], [1.0])}),
        ("NaN", {"source": lambda x: (x[..., 0] - 0.5).log()}),
        ("cannot be given too", {"source": ([[0.5]], [1.0]), "points": 10}),
        ("one value for each point", {"equation": Nonlinear(lambda x, u: u[:, None], Identity())}),
        ("Component", {"equation": [Laplacian(), Identity()]}),
    ],
)
def test_refused(message, arguments):
    with pytest.raises(ValueError, match=message):
        solve_pde(**{"equation": Laplacian(), "conditions": ENDS} | arguments)


def test_its_model_predicts_the_same_above_gpytorchs_size_for_cholesky():
    solution, x = solve_pde(**problems.boundary_layer().arguments), torch.linspace(0.05, 0.95, 9)[:, None]
    with gpytorch.settings.max_cholesky_size(10):
        assert_close(solution.model(cgrf.tag(x, 0)).mean, solution(x).mean, 1e-5)


def test_a_vector_field_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    assert oscillator().ok
    assert torch.equal(state, torch.get_rng_state())
