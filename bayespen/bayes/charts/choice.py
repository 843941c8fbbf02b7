"""Pick the chart for a penalty's base measure."""

import numpy as np

from bayespen.arrays import Array
from bayespen.bayes.charts.canonical import CanonicalChart
from bayespen.bayes.charts.correlation import CorrelationChart
from bayespen.bayes.charts.protocol import Chart
from bayespen.bayes.charts.repeatability import RepeatabilityChart
from bayespen.bayes.charts.roots import on_roots, root_factor
from bayespen.bayes.charts.weighted import WeightedChart
from bayespen.model.components import Components
from bayespen.optimizer.structure import Structure
from bayespen.penalties.base import MARGIN, BaseMeasure, Penalty


def _measure(penalty: Penalty | None) -> BaseMeasure:
    return "canonical" if penalty is None else penalty.base_measure


def scale_is_free(penalty: Penalty | None) -> bool:
    """Say whether the prior on the phenotypic scale is Jeffreys', and independent of the rest."""
    return _measure(penalty) in ("canonical", "correlation", "roots")


def shared_columns(shape: Components, structure: Structure) -> Array:
    """Return what `CorrelationChart` calls the columns of each matrix."""
    restricted = structure.fixed.any(axis=(1, 2)) | np.not_equal(structure.factors, 0)
    return np.where(restricted, structure.factors, shape.sizes)


def is_simple(shape: Components, structure: Structure) -> bool:
    """Say whether the matrices are plain and unstructured, as all but one of the charts need."""
    return shape.plain and bool((shared_columns(shape, structure) == shape.traits).all())


def _pulls(shape: Components, structure: Structure, penalty: Penalty | None) -> tuple[int, bool]:
    """Return `root_factor`'s ``random`` and ``alike``, which needs free and known correlations."""
    reference = penalty.reference if penalty else None
    alike = is_simple(shape, structure) and not (reference and reference.has_unknown)
    return len(shape.present) - shape.residuals, alike


def by_variances(
    shape: Components, structure: Structure, penalty: Penalty | None, matrices: Array
) -> tuple[Chart, CorrelationChart]:
    """Return the chart that serves any stack, and the same without any factor on its measure."""
    columns = shared_columns(shape, structure)
    inner = CorrelationChart.of(shape, matrices, _measure(penalty), columns)
    if _measure(penalty) != "roots":
        return inner, inner
    marks = shape.present * (columns == shape.sizes)[:, None].astype(float)
    weights = shape.weights.reshape(-1, shape.traits)
    pulls = _pulls(shape, structure, penalty)
    return WeightedChart(inner, root_factor, (marks, weights, *pulls)), inner


def chart_for(
    shape: Components,
    structure: Structure,
    penalty: Penalty | None,
    matrices: Array,
    partner: int | None = None,
    data: bool = True,
) -> Chart:
    """Return a chart for a penalty's base measure, centred on the P of ``matrices``.

    Without ``data``, the chart must let an improper phenotypic scale be held.
    """
    total, terms, measure = matrices.sum(axis=0), len(matrices), _measure(penalty)
    if is_simple(shape, structure):
        if measure == "roots" and data:
            flat = CanonicalChart.of(total, terms, True, (0.0, 1.0))
            return WeightedChart(flat, on_roots, _pulls(shape, structure, penalty))
        if partner is not None and measure not in ("canonical", "roots"):
            return RepeatabilityChart.of(total, partner, measure)
        if measure in ("canonical", "flat"):
            active = penalty is not None and np.any(penalty.strengths)
            support = penalty.support if penalty and active else (MARGIN, 1.0 - MARGIN)
            return CanonicalChart.of(total, terms, measure == "flat", support)
    return by_variances(shape, structure, penalty, matrices)[0]
