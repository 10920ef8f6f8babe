"""Pickles name each class by its module. This keeps the names of earlier releases importable."""

from __future__ import annotations

import importlib
import sys
import types

_MOVED = {
    "_values": {"calculus.values": "Value _Learnable:Learnable"},
    "operators": {"calculus.operators": "Operator Identity Partial Laplacian _Scaled _Sum _Composed"},
    "conditions": {
        "conditions.base": "BaseCondition",
        "conditions.general": "Condition",
        "conditions.classical": "Dirichlet Neumann Robin",
        "conditions.periodic": "Periodic",
        "conditions.integral": "Integral",
    },
    "geometry.shape": {"geometry.shapes.box": "Span:Axis"},
    "geometry.boxes": {"geometry.shapes.box": "Box Interval", "geometry.shapes.product": "Product"},
    "geometry.curved": {
        "geometry.shapes.disk": "Disk",
        "geometry.shapes.annulus": "Annulus",
        "geometry.shapes.curve": "CurvedRegion",
    },
    "geometry.loops": {"geometry.planar.circles": "Circles"},
    "geometry.polygons": {"geometry.shapes.polygon": "Polygon", "geometry.planar.edges": "Edges"},
    "geometry.splines": {"geometry.planar.splines": "Spline"},
    "inference.fitting": {"inference.fitting.fit_pde": "fit_pde"},
    "weights": {},
    "weights.families": {
        "constructions.weights": "KernelWeights PolynomialWeights GaussianWeights _get_width _set_width",
        "constructions.anchored.weights": "AnchoredWeights",
    },
    "calculus.cache": {"support.cache": "PointCache"},
    "kernels.dense": {"fast.thin_products": "DenseCovariance"},
    "kernels.sharing": {"fast.shared_slices": "SliceMemo"},
    "kernels.grid": {},
    "kernels.grid.operators": {"fast.grid.operators": "WholeGrid MaskedGrid NoisyGrid"},
    "kernels.grid.prediction": {"fast.grid.prediction": "GridPrediction"},
    "pde.equations": {"calculus.equations": "Equation Nonlinear"},
    "pde.collocation": {"pde.collocation": "Conditioned:Posterior"},
}
"""For each old module: today's modules, and the names that went there, as "old:new" where they changed."""

_REBUILT = {
    "constructions.plan": "Plan",
    "constructions.field": "ConstrainedField _Factor",
    "constructions.covariance": "ConstrainedCovariance",
    "constructions.snapping": "Snapping",
    "constructions.anchored.conditioning": "Conditioning",
    "constructions.anchored.shortcut": "AnchoredShortcut",
    "constructions.axis.stacked": "StackedAxes _Constants",
    "constructions.coupled.plan": "CoupledPlan CoupledField _CoupledCovariance",
    "constructions.integral": "",
    "constructions.integral.stage": "IntegralRules Integrals",
    "constructions.points": "",
    "constructions.points.stage": "PointValues",
}
"""Classes inside a pickled solution of format 2, whose objects are made again from the conditions."""


class _Discarded:
    """Takes the place of such an object while the pickle is read."""

    def __new__(cls, *fields: object) -> _Discarded:
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


def _module(name: str) -> types.ModuleType:
    return sys.modules.setdefault(name, types.ModuleType(name))


def keep_old_names(package: str) -> None:
    for old, homes in _MOVED.items():
        module = _module(f"{package}.{old}")
        for home, names in homes.items():
            today = importlib.import_module(f"{package}.{home}")
            for name in names.split():
                setattr(module, name.split(":")[0], getattr(today, name.split(":")[-1]))

    for old, names in _REBUILT.items():
        vars(_module(f"{package}.{old}")).update(dict.fromkeys(names.split(), _Discarded))
