"""The converter for older pickles. Those of formats 1 and 2 named each class by its module and held its attributes.

`converted` brings old attributes up to date. `keep_old_names` lets pickle find the classes under their old names.
"""

from __future__ import annotations

import functools
import importlib
import importlib.abc
import importlib.machinery
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .kinds import KINDS, class_of, imported

Fields = dict[str, Any]


# Old attributes.


def converted(cls: type, fields: Fields, version: int) -> Fields:
    """Today's fields for an object of a class, from those that an older format saved."""
    if issubclass(cls, class_of("ConstrainedKernel")):
        fields["is_adaptive"] = False
    if version == 3:
        return fields
    if "_space" in fields:
        fields = {_RENAMED_SINCE_FORMAT_1.get(name, name): value for name, value in fields.items()}
    for ancestor in cls.__mro__:
        if not ancestor.__module__.startswith("gpytorch_cgrf."):
            continue
        for old, new in _RENAMED_SINCE_FORMAT_2.get(ancestor.__name__, {}).items():
            if old in fields:
                fields[new] = fields.pop(old)
        if ancestor.__name__ in _STEPS:
            _STEPS[ancestor.__name__](fields)
    return fields


_RENAMED_SINCE_FORMAT_1 = {
    "_space": "space",
    "_own": "shape_numbers",
    "_pieces": "pieces",
    "_value": "target_value",
    "_shape": "shape_number",
    "_faces": "faces",
    "_input_dims": "input_dims",
}

_RENAMED_SINCE_FORMAT_2 = {
    "Expansion": {"given": "posterior"},
    "Family": {"given": "users_kernel"},
    "Posterior": {"amounts": "coefficients"},
    "UncertainSource": {"given": "posterior", "doubt": "error"},
    "Unknowns": {"given": "first_guess"},
    "_Estimated": {"answer": "solved"},
    "_Paths": {"amounts": "coefficients"},
    "_SolvedMean": {"answer": "solved"},
}


def _periodic(fields: Fields) -> None:
    if "part" not in fields:
        lower, upper = fields.pop("faces")
        fields["part"] = lower | upper


def _integral(fields: Fields) -> None:
    region = fields["region"]
    fields["part"] = region if isinstance(region, class_of("Part")) else region.whole()


def _family(fields: Fields) -> None:
    fields["relaxed_plans"] = ()


def _prior(fields: Fields) -> None:
    fields.pop("covariance", None)


def _solution(fields: Fields) -> None:
    """The process used to hold the report as well."""
    process = fields["process"] = fields.pop("_answer")
    reported: Fields = process.__dict__
    summary = fields["summary"] = class_of("Summary")(
        failures=reported.pop("failures"),
        notes=list(reported.pop("notes", ())),
        residual=fields.pop("residual"),
        noise=reported.pop("noise", None),
        coefficients=fields.pop("coefficients"),
    )
    if "table" in reported:
        summary.headline = "Fitted."
        summary.table = reported.pop("table")
        summary.covariance = reported.pop("learnt_covariance")
    else:
        variances = np.diag(reported.pop("errors") ** 2)
        summary.covariance = torch.from_numpy(reported.pop("_covariance", variances))
    noises = reported.pop("noises", ())
    if summary.noise is None and noises and not math.isnan(noises[0]):
        summary.noise = noises[0] ** 0.5
    summary.notes += [f"noise deviation of the source: {variance**0.5:.3g}" for variance in noises[1:]]
    for name in ("residual", "learnt"):
        reported.pop(name, None)
    del fields["ok"], fields["failure"]


_STEPS: dict[str, Callable[[Fields], None]] = {
    "Periodic": _periodic,
    "Integral": _integral,
    "Family": _family,
    "Prior": _prior,
    "Solution": _solution,
}


# Old names.


class _Discarded:
    """Takes the place of an object that is made again from the conditions, such as a plan."""

    def __new__(cls, *fields: object) -> _Discarded:
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


def _empty_cache(*capacity: int) -> Any:
    return class_of("PointCache")()


def _column_of(function: Any, equation: int, x: Any) -> Any:
    return class_of("SourceOfEquation")(function, equation)(x)


_GONE = """
    _values operators weights weights.families calculus lattice pde plans regression solvers
    geometry.boxes geometry.curved geometry.loops geometry.polygons geometry.splines
    kernels.dense kernels.sharing kernels.grid
    constructions.plan constructions.field constructions.covariance constructions.snapping constructions.lowrank
    constructions.anchored.conditioning constructions.anchored.shortcut constructions.axis.stacked
    constructions.coupled.plan constructions.integral constructions.points
    derivatives.stenciled fast.shared_slices
""".split()  # noqa: SIM905
"""The modules, and the packages, that an earlier release had and this one has not."""

_LEFT = {
    "conditions": "BaseCondition Condition Dirichlet Integral Neumann Periodic Robin",
    "geometry.shape": "Span",
    "geometry.planar.splines": "Spline",
    "constructions.anchored.construction": "AnchoredWeights",
    "constructions.harmonic.extension": "Nodes",
}
"""Modules that are still there, and the names that have left them."""

_RENAMED: dict[str, Any] = {
    "Span": "geometry.shapes.box.Axis",
    "_Learnable": "conditions.values.Learnable",
    "geometry.splines.Spline": "geometry.planar.splines.SplineLoop",
    "geometry.planar.splines.Spline": "geometry.planar.splines.SplineLoop",
    "constructions.harmonic.extension.Nodes": _Discarded,
    "calculus.cache.PointCache": _empty_cache,
    "_get_width": "constructions.weights._get_width",
    "_set_width": "constructions.weights._set_width",
    "SliceMemo": _Discarded,
    "DenseCovariance": "fast.thin_products.DenseCovariance",
    "GridPrediction": "fast.grid.prediction.GridPrediction",
    "Operator": "conditions.operators.Operator",
    "Solver": "inference.solvers.base.Solver",
    "plans.base.Plan": "constructions.plans.base.Plan",
    "LatticeSolver": "applications.pde.lattices.base.LatticeSolver",
    "solve_pde": "applications.pde.solve.solve_pde",
    "regression.fit_field.fit_field": "applications.regression.fit_field.fit_field",
    "Answer": "applications.pde.collocated.CollocatedField",
    "Conditioned": "applications.pde.collocation.Posterior",
    "Doubt": "applications.pde.uncertain_source.SourceError",
    "DoubtedSource": "applications.pde.uncertain_source.UncertainSource",
    "LatticeAnswer": "applications.pde.lattices.field.LatticeField",
    "_Model": "applications.pde.lattices.field.LatticeModel",
    "_column_of": _column_of,
}
"""What an old name stands for, if that is not the kind of the same name. Some keys need their module."""


def _today(module: str, name: str) -> Any:
    """What a name in an old module stands for."""
    kind = KINDS.get(name.lstrip("_"))
    found = _RENAMED.get(f"{module}.{name}") or _RENAMED.get(name) or kind
    if found is not None:
        return imported(found) if isinstance(found, str) else found
    is_class = name.lstrip("_")[:1].isupper()
    if is_class and module.startswith(("constructions.", "derivatives.", "calculus.stencil", "pde.fronts")):
        return _Discarded  # the earliest pickles of a Solution held its plans
    raise AttributeError(f"module 'gpytorch_cgrf.{module}' has no attribute '{name}'")


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes a module that is gone when it is imported. Its names are looked up one by one."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        package, _, module = fullname.partition(".")
        if package != "gpytorch_cgrf" or not any(f"{module}.".startswith(f"{gone}.") for gone in _GONE):
            return None
        return importlib.machinery.ModuleSpec(fullname, self, is_package=True)

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_today, module.__name__.partition(".")[2])


def keep_old_names() -> None:
    sys.meta_path.append(_OldModules())
    for module, names in _LEFT.items():
        home = importlib.import_module(f"gpytorch_cgrf.{module}")
        for name in names.split():
            setattr(home, name, _today(module, name))
