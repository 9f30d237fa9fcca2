"""A builder that adds variables and constraints to a formulation, a vector at a time."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.expression import Constraint, Expression, stack_coefficients
from steadyprice.formulation.problem import Formulation, get_constraint_coo, get_output_coo


class FormulationBuilder:
    """Collects variables, constraints and costs, then builds a `Formulation`.

    ```python
    builder = FormulationBuilder()
    power = builder.variables(horizon.periods, upper=100.0)
    builder.require(power - power.delayed() <= 20.0)
    builder.charge(35.0 * horizon.hours * power)
    formulation = builder.build(outputs=[power], series={"power": power})
    ```
    """

    def __init__(self, base: Formulation | None = None) -> None:
        """Start empty, or extend `base`. New outputs are then added to its outputs port by port."""
        self._base = base
        self._size = 0
        # Each array has the rows lower, upper, quadratic and integer.
        self._variables = [np.empty((4, 0))]
        self._constraints: list[Constraint] = []
        self._named_rows: dict[str, Expression] = {}
        self._cost_terms: list[Expression] = []
        self._cones: list[Indices] = []
        if base is not None:
            self._size = base.size
            self._cones = list(base.cones)
            self._variables.append(np.array([base.lower, base.upper, base.quadratic, base.integer]))

    def variables(
        self,
        count: int,
        *,
        lower: Floats | float = 0.0,
        upper: Floats | float = np.inf,
        integer: bool = False,
        quadratic: Floats | float = 0.0,
    ) -> Expression:
        """Add `count` variables, each of which costs `quadratic * x² / 2`."""
        attributes = np.empty((4, count))
        attributes[0] = lower
        attributes[1] = upper
        attributes[2] = quadratic
        attributes[3] = integer
        self._variables.append(attributes)
        self._size += count
        return _select_entries(self._size - count, count)

    def require(self, *constraints: Constraint) -> None:
        """Add constraints."""
        self._constraints.extend(constraints)

    def require_named(self, name: str, constraint: Constraint) -> None:
        """Add a constraint, and record its rows under `name` in `Formulation.named_rows`."""
        first_row = sum(len(row.expression) for row in self._constraints)
        if self._base is not None:
            first_row += len(self._base.row_lower)
        self._named_rows[name] = _select_entries(first_row, len(constraint.expression))
        self.require(constraint)

    def require_norm(self, vector: Expression, at_most: Expression) -> None:
        """Add the second-order cone `‖vector‖ ≤ at_most`, where `at_most` has length one."""
        cone = self.variables(1 + len(vector), lower=-np.inf)
        self.require(cone[:1].equals(at_most), cone[1:].equals(vector))
        self._cones.append(cone.columns.ravel())

    def charge(self, money: Expression) -> None:
        """Add the sum of the entries of `money` to the objective."""
        self._cost_terms.append(money)

    def build(
        self, outputs: Sequence[Expression], series: Mapping[str, Expression] | None = None
    ) -> Formulation:
        """Return the formulation.

        Args:
            outputs: What is supplied to each port, by period.
            series: The named series that make up a schedule.
        """
        supplied = [self._replace_constant_by_variable(output) for output in outputs]
        rows = self._constraints
        row_counts = np.array([len(row.expression.constant) for row in rows], np.intp)
        constants = _concatenate(row.expression.constant for row in rows)
        cost = np.zeros(self._size)
        for term in self._cost_terms:
            np.add.at(cost, term.columns.ravel(), term.coefficients.ravel())
        lower, upper, quadratic, integer = np.concatenate(self._variables, axis=1)
        formulation = Formulation(
            cost=cost,
            quadratic=quadratic,
            offset=float(_concatenate(term.constant for term in self._cost_terms).sum()),
            lower=lower,
            upper=upper,
            integer=integer.astype(bool),
            matrix=stack_coefficients([row.expression for row in rows], self._size),
            row_lower=np.array([row.lower for row in rows]).repeat(row_counts) - constants,
            row_upper=np.array([row.upper for row in rows]).repeat(row_counts) - constants,
            cones=tuple(self._cones),
            outputs=stack_coefficients(supplied, self._size),
            series=dict(series or {}),
            named_rows=dict(self._named_rows),
        )
        return formulation if self._base is None else _extend_formulation(self._base, formulation)

    def _replace_constant_by_variable(self, output: Expression) -> Expression:
        """Outputs are linear in the variables, so a constant becomes a fixed variable."""
        if not output.constant.any():
            return output
        fixed = self.variables(len(output), lower=output.constant, upper=output.constant)
        return output - output.constant + fixed


def _select_entries(start: int, count: int) -> Expression:
    """Return the expression for `count` consecutive entries of a vector, from index `start`."""
    indices = np.arange(start, start + count)
    zeros = np.zeros(count)
    return Expression(indices[:, None], zeros[:, None] + 1.0, zeros)


def _extend_formulation(base: Formulation, extension: Formulation) -> Formulation:
    """Return `extension` with the rows, outputs, costs and series of `base` added."""
    parts = (base, extension)
    return evolve(
        extension,
        cost=extension.cost + np.pad(base.cost, (0, extension.size - base.size)),
        offset=base.offset + extension.offset,
        matrix=CooMatrix.stack(
            [*map(get_constraint_coo, parts)], offset_rows=True, offset_columns=False
        ),
        row_lower=np.concatenate([base.row_lower, extension.row_lower]),
        row_upper=np.concatenate([base.row_upper, extension.row_upper]),
        outputs=CooMatrix.stack(
            [*map(get_output_coo, parts)], offset_rows=False, offset_columns=False
        ),
        series={**base.series, **extension.series},
        named_rows={**base.named_rows, **extension.named_rows},
    )


def _concatenate(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *arrays])
