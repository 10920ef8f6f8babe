"""The left-hand side of each probe under a model."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..conditions.base import BaseCondition, Probe
from ..derivatives.tiles import Rows
from ..geometry.quadrature import Rule
from ..support.chunks import chunks, rows_at_once, spans
from ..support.indices import Components, total
from ..support.rows import per_row
from .readers import Reader
from .solvers.base import COST_OF_THE_PRIOR

_MOST_ROWS = 4096
_LEAST_A_PROBE = 16


class Measurement(NamedTuple):
    """Each is (..., rows, tasks)."""

    mean: Tensor
    variance: Tensor
    base_variance: Tensor
    """Under the base kernel, which is what the variance is judged against."""
    rows: Rows


def probes_of(conditions: Sequence[BaseCondition]) -> list[list[Probe]]:
    """Those of each condition. With very many conditions, each keeps only some of its points."""
    by_condition = [list(condition.probes()) for condition in conditions]
    kept = max(_LEAST_A_PROBE, _MOST_ROWS // max(1, sum(map(len, by_condition))))
    for k, condition in enumerate(conditions):
        if condition.is_pointwise:
            by_condition[k] = [_thinned(probe, kept) for probe in by_condition[k]]
    return by_condition


def _thinned(probe: Probe, count: int) -> Probe:
    ((x, components),) = probe.stencil
    span = slice(None, None, max(1, len(x) // count))
    rows = Rows.of(x, components).sliced(span)
    return Probe([(rows.x, rows.components)], per_row(probe.target, x)[..., span])


def measure_all(probes: Sequence[Probe], reader: Reader) -> dict[int, Measurement]:
    """By `id`. Each call on the model has a cost for every condition, so probes of one form are measured together."""
    measurements = {}
    alike: dict[Hashable, list[tuple[Probe, Rows]]] = {}
    for probe in probes:
        terms = [reader.rows(x, components) for x, components in probe.stencil]
        if probe.rules is not None:
            measurements[id(probe)] = _of_integral(probe, probe.rules, reader)
        elif len(terms) > 1:
            measurements[id(probe)] = _of_sum(terms, reader)
        else:
            form = tuple((component, *coefficients) for component, coefficients in terms[0].components.items())
            alike.setdefault(form, []).append((probe, terms[0]))
    for group in alike.values():
        whole = _joined([rows for _, rows in group])
        runs = spans(len(whole.x), rows_at_once(COST_OF_THE_PRIOR))
        moments = [_of_sum([whole.sliced(span)], reader)[:3] for span in runs]
        parts = (torch.cat(moment, -2).split([len(rows.x) for _, rows in group], -2) for moment in zip(*moments))
        for (probe, rows), mean, variance, base in zip(group, *parts):
            measurements[id(probe)] = Measurement(mean, variance, base, rows)
    return measurements


def _joined(parts: Sequence[Rows]) -> Rows:
    components: Components = {component: {} for component in parts[0].components}
    for component, coefficients in parts[0].components.items():
        for a in coefficients:
            components[component][a] = torch.cat([per_row(rows.components[component][a], rows.x) for rows in parts], -1)
    return Rows.of(torch.cat([rows.x for rows in parts]), components)


def _of_sum(terms: Sequence[Rows], reader: Reader) -> Measurement:
    pairs = [(terms[0], None)] if len(terms) == 1 else itertools.product(terms, repeat=2)
    variance = total(reader.covariance(left, right) for left, right in pairs).abs()
    # Rounding goes by the largest term, as on the conducting side of a border.
    base_variance, rows = max(((reader.base_variance(term), term) for term in terms), key=lambda pair: pair[0].max())
    return Measurement(total(map(reader.mean, terms)), variance, base_variance, rows)


def _of_integral(probe: Probe, rules: tuple[Rule, Rule], reader: Reader) -> Measurement:
    ((points, components),) = probe.stencil
    (weights,) = components[None].values()
    pieces = zip(chunks(points, COST_OF_THE_PRIOR), chunks(per_row(weights, points), COST_OF_THE_PRIOR))
    mean = total(reader.mean(reader.values(*chunk)).sum(-2, keepdim=True) for chunk in pieces)
    # One rule's variance would include its own error.
    variance = reader.covariance_of_sums(*(reader.values(*rule) for rule in rules)).abs()
    rows = reader.values(rules[0][0][:16], float(rules[0][1].sum()))
    return Measurement(mean, variance, reader.base_variance(rows), rows)
