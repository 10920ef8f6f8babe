"""Pickles name each class by its module. This keeps the names of format 1 importable."""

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
}
"""For each old module: today's modules, and the names that went there, as "old:new" where they changed."""


def keep_old_names(package: str) -> None:
    for old, homes in _MOVED.items():
        module = sys.modules.setdefault(f"{package}.{old}", types.ModuleType(f"{package}.{old}"))
        for home, names in homes.items():
            today = importlib.import_module(f"{package}.{home}")
            for name in names.split():
                setattr(module, name.split(":")[0], getattr(today, name.split(":")[-1]))
