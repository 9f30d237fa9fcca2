"""The extensive form (deterministic equivalent) of a two-stage problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import evolve

from steadyprice.arrays import Indices, Mask
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.expression import Expression
from steadyprice.formulation.problem import (
    Formulation,
    get_constraint_coo,
    get_output_coo,
    join,
    weight_objective,
)


def build_extensive_form(
    parts: Sequence[Formulation],
    weights: Sequence[float],
    first_stages: Sequence[Mask],
    period_count: int,
) -> tuple[Formulation, list[Mapping[str, Expression]]]:
    """Return the problem in which `parts` share their first-stage variables, and their series.

    Port `p * len(parts) + s` of the result is port p of part s. Parts that are the same object
    also share the variables and rows that depend on the first stage alone.

    Args:
        parts: The problem of each scenario, all with the same port count.
        weights: The factor on each part's objective.
        first_stages: Marks each part's first-stage variables, which correspond in order.
        period_count: The number of outputs of one port.
    """
    scenario_count = len(parts)
    ports = scenario_count * np.arange(get_output_coo(parts[0]).shape[0] // period_count)
    shape = (scenario_count * len(ports), period_count)
    joined = join(
        [
            weight_objective(part, weight).placed(ports + index, shape)
            for index, (part, weight) in enumerate(zip(parts, weights, strict=True))
        ]
    )
    starts = np.cumsum([0, *(part.size for part in parts)])
    representatives, is_distinct_row = _find_duplicates(parts, first_stages, starts)
    is_distinct = representatives == np.arange(joined.size)
    columns = (is_distinct.cumsum() - 1)[representatives]
    size = int(is_distinct.sum())
    lower = joined.lower[is_distinct]
    upper = joined.upper[is_distinct]
    np.maximum.at(lower, columns, joined.lower)
    np.minimum.at(upper, columns, joined.upper)

    def merge_columns(matrix: CooMatrix) -> CooMatrix:
        return evolve(matrix, columns=columns[matrix.columns], shape=(matrix.shape[0], size))

    problem = Formulation(
        cost=np.bincount(columns, joined.cost, size).astype(float),
        quadratic=np.bincount(columns, joined.quadratic, size).astype(float),
        offset=joined.offset,
        lower=lower,
        upper=upper,
        integer=joined.integer[is_distinct],
        matrix=merge_columns(get_constraint_coo(joined).select_rows(is_distinct_row)),
        row_lower=joined.row_lower[is_distinct_row],
        row_upper=joined.row_upper[is_distinct_row],
        cones=tuple(columns[cone] for cone in joined.cones),
        outputs=merge_columns(get_output_coo(joined)),
    )
    return problem, [
        {
            name: Expression(columns[start + series.columns], series.coefficients, series.constant)
            for name, series in part.series.items()
        }
        for part, start in zip(parts, starts, strict=False)
    ]


def _find_duplicates(
    parts: Sequence[Formulation], first_stages: Sequence[Mask], starts: Indices
) -> tuple[Indices, Mask]:
    """Return the first variable that each variable equals, and a mask of the distinct rows."""
    representatives = []
    row_masks = []
    first_occurrences: dict[int, tuple[int, Mask, Mask]] = {}
    for part, is_first_stage, start in zip(parts, first_stages, starts.tolist(), strict=False):
        is_repeated = id(part) in first_occurrences
        if not is_repeated:
            first_occurrences[id(part)] = start, *_mark_recourse(part, is_first_stage)
        first_start, is_recourse, is_recourse_row = first_occurrences[id(part)]
        columns = np.arange(part.size) + np.where(is_recourse, start, first_start)
        columns[is_first_stage] = np.flatnonzero(first_stages[0])
        representatives.append(columns)
        row_masks.append(is_recourse_row | (not is_repeated))
    return np.concatenate(representatives), np.concatenate(row_masks)


def _mark_recourse(part: Formulation, is_first_stage: Mask) -> tuple[Mask, Mask]:
    """Mark the variables and rows that are linked to an output, other than via the first stage."""
    matrix = get_constraint_coo(part)
    is_recourse = part.integer.copy()
    is_recourse[np.concatenate([get_output_coo(part).columns, *part.cones])] = True
    is_recourse &= ~is_first_stage
    while True:
        is_recourse_row = np.zeros(matrix.shape[0], bool)
        is_recourse_row[matrix.rows[is_recourse[matrix.columns]]] = True
        linked = matrix.columns[is_recourse_row[matrix.rows] & ~is_first_stage[matrix.columns]]
        if is_recourse[linked].all():
            return is_recourse, is_recourse_row
        is_recourse[linked] = True
