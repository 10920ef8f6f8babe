"""Copies, pickles and state_dicts, including those that earlier releases saved."""

import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import cloudpickle
import gpytorch
import numpy as np
import pytest
import torch

import gpytorch_cgrf as cgrf
from gpytorch_cgrf import Dirichlet, Neumann
from gpytorch_cgrf.saving.kinds import KINDS, class_of
from gpytorch_cgrf.saving.plain import kind_of

from ..helpers import CONSTRUCTIONS, assert_close, assert_exact, model_of, rbf, toy_model, train, wavy_curve
from ..saved.models import fresh, predictions
from ..saved.results import answers, report_of

SQUARE, SAVED = cgrf.Box([0, 0], [1, 1]), sorted((Path(__file__).parents[1] / "saved").glob("format-*"))


def through_a_file(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **options)


def assert_plain(value):
    """Its pickle names nothing of ours but the two functions that read the format."""
    names = {name for code, name, _ in pickletools.genops(pickle.dumps(value, 2)) if code.name == "GLOBAL"}
    ours = {name for name in names if name.startswith("gpytorch_cgrf")}
    assert ours <= {"gpytorch_cgrf.saving.plain restore", "gpytorch_cgrf.saving.plain restore_record"}


COPIES = [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), lambda m: through_a_file(m, weights_only=False)]


@pytest.mark.parametrize("name", CONSTRUCTIONS)
@pytest.mark.quick_cases(3)
def test_copies_predict_the_same_and_follow_their_own_kernel(name):
    domain, model = model_of(name)
    x, before = domain.sample(4), [make(model) for make in COPIES]
    expected = model.eval()(x).mean
    for twin in before + [make(model) for make in COPIES]:
        assert twin.mean_module.kernel is twin.covar_module is not model.covar_module
        assert_close(twin.eval()(x).mean, expected)
    train(twin, 2)
    assert_exact(twin)
    assert torch.equal(model(x).mean, expected)


@pytest.mark.parametrize(
    "folder, name",
    [(folder, path.stem) for folder in SAVED for path in sorted(folder.glob("*.pt"))],
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.filterwarnings("ignore:.*No smooth field")
@pytest.mark.quick_cases(10)
def test_what_a_release_saved_still_opens(folder, name):
    saved = torch.load(folder / f"{name}.pt", weights_only=True)
    model = fresh(name)
    model.set_train_data(saved["inputs"], saved["targets"], strict=False)
    model.load_state_dict(saved["state_dict"])
    unpickled = torch.load(folder / f"{name}.pickle", weights_only=False)
    # Laplacians inside the layer magnify rounding: the length-scale's last digits move them by up to 4e-7, and so
    # does another processor, under the code that saved them.
    tolerance = torch.where(saved["x"][:, -1] == 1, 2e-6, 1e-7) if name == "operators" else torch.tensor(1e-7)
    for opened in (model, unpickled):
        misses = predictions(opened, saved["x"]) - saved["predictions"]
        assert (misses.abs() <= tolerance * saved["predictions"].abs().max().clamp_min(1)).all()
    assert_exact(unpickled)
    assert_plain(unpickled)


@pytest.mark.parametrize(
    "path", sorted(SAVED[0].parent.glob("*/*.result")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
@pytest.mark.quick_cases(12)
def test_paths_and_solutions_that_a_release_pickled_still_answer(path):
    result, expected, *reports = torch.load(path, weights_only=False)
    for opened in (result, pickle.loads(pickle.dumps(result))):
        assert_close(answers(path.stem, opened), expected, 1e-7)
        for report in reports:
            np.testing.assert_equal(as_arrays(report_of(opened)), as_arrays(report))
    assert_plain(result)


def as_arrays(report):
    return {name: value.numpy() if isinstance(value, torch.Tensor) else value for name, value in report.items()}


def test_the_current_format_has_saved_models():
    state = fresh("interval").state_dict()["covar_module._extra_state"]
    assert f"format-{json.loads(bytes(state.tolist()))['format']}" in [folder.name for folder in SAVED]


@pytest.mark.parametrize(
    "difference, conditions, weights",
    [
        ("geometry", [Dirichlet(cgrf.Box([0, 0], [1, 2]).face(0, "lower"))], None),
        ("conditions", [Dirichlet(SQUARE.face(0, "upper"))], None),
        ("conditions", [Neumann(SQUARE.face(0, "lower"))], None),
        ("conditions", [Dirichlet(SQUARE.face(0, "lower"), 1.0)], None),
        ("weights", [Dirichlet(SQUARE.face(0, "lower"))], cgrf.PolynomialWeights()),
    ],
)
def test_another_models_state_is_refused_and_leaves_kernel_and_mean_alone(difference, conditions, weights):
    source = toy_model(SQUARE, rbf(0.9), [Dirichlet(SQUARE.face(0, "lower"))])
    model = toy_model(SQUARE, rbf(), conditions, weights=weights)
    train(source, 1)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(RuntimeError, match=f"other {difference}"):
        model.load_state_dict(source.state_dict())
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items() if "_module." in key)


def test_a_later_format_asks_for_an_upgrade(monkeypatch):
    _, model = model_of("interval")
    with monkeypatch.context() as later:
        later.setattr("gpytorch_cgrf.saving.plain.FORMAT", 99)
        state, pickled = model.state_dict(), pickle.dumps(model)
    for load in (lambda: model.load_state_dict(state), lambda: pickle.loads(pickled)):
        with pytest.raises(RuntimeError, match="format 99.*Upgrade"):
            load()


@pytest.mark.parametrize(
    "value", [SQUARE, cgrf.Laplacian(), Dirichlet(SQUARE.boundary), cgrf.Term(1.0), cgrf.TaperWeights()], ids=repr
)
def test_any_object_of_a_later_format_asks_for_an_upgrade(value, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("gpytorch_cgrf.saving.plain.FORMAT", 99)
        later.setattr("gpytorch_cgrf.saving.plain._KIND_OF", {})
        pickled = pickle.dumps(value)
    with pytest.raises(RuntimeError, match="format 99.*Upgrade"):
        pickle.loads(pickled)


def test_every_kind_has_its_class_and_every_public_class_its_kind():
    assert [kind for kind in KINDS if kind_of(class_of(kind)) != kind] == []
    classes = [name for name in cgrf.__all__ if isinstance(getattr(cgrf, name), type)]
    assert set(classes) - set(KINDS) == {"Operator", "Shape"}  # these are only for subclassing


@pytest.mark.parametrize(
    "condition, weights, named",
    [
        (Dirichlet(SQUARE.face(0, "lower"), lambda x: x[..., 1]), None, r"Dirichlet\(Box.*face\(0, 'lower'\)"),
        (cgrf.Robin(SQUARE.face(0, "upper"), lambda x: 1 + x[..., 1], 1.0), None, r"Robin\(Box"),
        (Dirichlet(SQUARE.face(0, "lower"), cgrf.Uncertain(lambda x: x[..., 1])), None, r"Dirichlet\(Box"),
        (Dirichlet(SQUARE.face(0, "lower")), lambda x: 1 - x[..., :1], "weights="),
    ],
)
def test_a_lambda_is_named_with_its_condition_and_the_remedy(condition, weights, named):
    model = toy_model(SQUARE, rbf(), [condition], weights=weights)
    for save in (pickle.dumps, through_a_file):
        with pytest.raises(pickle.PicklingError, match=f"{named}.*holds <lambda>.*def at the top level.*state_dict"):
            save(model)
    x = SQUARE.sample(3)
    for twin in (copy.deepcopy(model), pickle.loads(cloudpickle.dumps(model))):  # these can hold a lambda
        assert_close(predictions(twin, x), predictions(model, x))


def test_a_copy_of_sgpr_follows_its_own_kernel():
    domain, model = model_of("product")
    model.covar_module = gpytorch.kernels.InducingPointKernel(model.covar_module, domain.sample(5), model.likelihood)
    for make in COPIES:
        twin = make(model)
        assert twin.mean_module.kernel is twin.covar_module.base_kernel


def test_edges_with_the_same_sums_are_told_apart():
    octagon = cgrf.Polygon(wavy_curve(torch.arange(8) / 8))
    source, model = (toy_model(octagon, rbf(), [Dirichlet(octagon.edges(*e))]) for e in ((0, 4, 5), (1, 2, 6)))
    with pytest.raises(RuntimeError, match=r"edges\(0, 4, 5\).*edges\(1, 2, 6\).*differ in part"):
        model.load_state_dict(source.state_dict())
    with pytest.raises(ValueError, match="different conditions"):
        cgrf.ConstrainedMean(gpytorch.means.ZeroMean(), source.covar_module + model.covar_module)


def test_a_small_bump_tells_curves_apart():
    bumped = lambda s: wavy_curve(s) * (1 + 0.01 * (-(((s - 0.06) / 0.004) ** 2)).exp())[:, None]
    regions = [cgrf.CurvedRegion(curve) for curve in (wavy_curve, bumped)]
    source, model = (toy_model(region, rbf(), [Dirichlet(region.boundary)]) for region in regions)
    with pytest.raises(RuntimeError, match="other geometry"):
        model.load_state_dict(source.state_dict())


@pytest.mark.parametrize(
    "name, other, difference", [("product", "gaussian", "weights"), ("interval", "learnt", "cond")]
)
def test_a_format_1_state_is_still_checked(name, other, difference):
    state = torch.load(SAVED[0] / f"{name}.pt", weights_only=True)["state_dict"]
    with pytest.raises(RuntimeError, match=f"other {difference}"):
        fresh(other).load_state_dict(state, strict=False)


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
def test_pickled_domains_still_make_parts(folder):
    plate, tube = (torch.load(folder / f"{name}.pickle", weights_only=False) for name in ("polygon", "domains"))
    assert_close(plate.domain.edges(0).sample(4)[:, 1], 0.0)
    assert plate.domain.contains(torch.tensor([[0.4, 0.4], [0.2, 0.15]])).tolist() == [True, False]
    assert_close(tube.domain.factors[1].outer.sample(4)[:, 1:].norm(dim=-1), 1.0)
    disk, region, integral = tube.others
    for domain, condition in [
        (disk, Dirichlet(disk.boundary)),
        (region, Neumann(region.segment(0, 0.3))),
        (disk, integral),
    ]:
        assert_exact(toy_model(domain, rbf(), [condition]))


@pytest.mark.slow
def test_an_old_pickle_opens_before_the_package_is_imported():
    code = f"import torch; torch.load({str(SAVED[0] / 'width_prior.pickle')!r}, weights_only=False).covar_module.plans"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
