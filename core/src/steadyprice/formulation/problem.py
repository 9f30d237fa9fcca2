"""The sparse problem that describes a unit, a mismatch cost, a penalty or a whole market."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, field, frozen

from steadyprice.arrays import Commitment, Floats, Indices, Mask
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.expression import Expression

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@frozen(kw_only=True, eq=False)
class Formulation:
    """A mixed-integer conic problem whose `outputs` supply the balances.

    ```text
    minimize    offset + cost·x + ½ quadratic·x²
    subject to  row_lower ≤ matrix x ≤ row_upper,   lower ≤ x ≤ upper,   x[integer] ∈ ℤ,
                x[cone[0]] ≥ ‖x[cone[1:]]‖ for each cone
    ```

    Attributes:
        series: The named series that make up a schedule, such as `power` and `on`.
        named_rows: The named constraints, as expressions whose `columns[:, 0]` are row indices.
            At the row duals, each gives the derivative of the cost in its right-hand side.
    """

    cost: Floats
    quadratic: Floats
    offset: float = 0.0
    lower: Floats
    upper: Floats
    integer: Mask
    _matrix: CooMatrix | csr_array
    row_lower: Floats
    row_upper: Floats
    cones: tuple[Indices, ...] = ()
    _outputs: CooMatrix | csr_array
    series: Mapping[str, Expression] = field(factory=dict)
    named_rows: Mapping[str, Expression] = field(factory=dict)

    @property
    def matrix(self) -> csr_array:
        """The coefficients of the rows."""
        return self._matrix.csr if isinstance(self._matrix, CooMatrix) else self._matrix

    @property
    def outputs(self) -> csr_array:
        """Maps x to the supply in MW. Row `port * periods + t` is that port in period t."""
        return self._outputs.csr if isinstance(self._outputs, CooMatrix) else self._outputs

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.cost)

    def cost_of(self, values: Floats) -> float:
        """Return the objective at the given values of the variables."""
        return self.offset + float((self.cost + 0.5 * self.quadratic * values) @ values)

    def schedule_of(self, values: Floats) -> dict[str, Floats]:
        """Return the named series at the given values of the variables."""
        return {name: series.at(values) for name, series in self.series.items()}

    def relaxed(self) -> Formulation:
        """Return the continuous relaxation."""
        return evolve(self, integer=np.zeros(self.size, bool))

    def committed(self, commitment: Commitment) -> Formulation:
        """Return the continuous problem with the integer variables fixed at `commitment`."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[self.integer] = upper[self.integer] = commitment
        return evolve(self.relaxed(), lower=lower, upper=upper)

    def placed(self, series: Sequence[int] | Indices, shape: tuple[int, int]) -> Formulation:
        """Return the same problem with one port for each series of a market.

        Args:
            series: The market series that each present port supplies; -1 for none.
            shape: The market's numbers of series and periods.
        """
        (series_count, periods) = shape
        entries = get_output_coo(self)
        port, period = np.divmod(entries.rows, periods)
        target = np.asarray(series, np.intp)[port]
        is_connected = target >= 0
        rows = (target * periods + period)[is_connected]
        output_shape = (series_count * periods, self.size)
        return evolve(
            self,
            outputs=CooMatrix(
                rows, entries.columns[is_connected], entries.values[is_connected], output_shape
            ),
        )

    def serving(self, demand: Floats) -> Formulation:
        """Return the problem with the balance rows `outputs @ x = demand` appended."""
        return evolve(
            self,
            matrix=CooMatrix.stack(
                [get_constraint_coo(self), get_output_coo(self)],
                offset_rows=True,
                offset_columns=False,
            ),
            row_lower=np.concatenate([self.row_lower, demand.ravel()]),
            row_upper=np.concatenate([self.row_upper, demand.ravel()]),
        )


def is_linear(formulation: Formulation) -> bool:
    """Return whether there is no cone and no quadratic cost. Integer variables are allowed."""
    return not formulation.cones and not formulation.quadratic.any()


def get_constraint_coo(formulation: Formulation) -> CooMatrix:
    """Return a formulation's `matrix` without importing SciPy."""
    return CooMatrix.from_matrix(formulation._matrix)


def get_output_coo(formulation: Formulation) -> CooMatrix:
    """Return a formulation's `outputs` without importing SciPy."""
    return CooMatrix.from_matrix(formulation._outputs)


def join(parts: Sequence[Formulation]) -> Formulation:
    """Join problems with the same ports block-diagonally, and sum their costs and outputs.

    The variables of the result are those of the parts, in order. Named series are not kept.
    """
    starts = np.cumsum([0, *(part.size for part in parts)])[:-1]
    return Formulation(
        cost=np.concatenate([part.cost for part in parts]),
        quadratic=np.concatenate([part.quadratic for part in parts]),
        offset=sum(part.offset for part in parts),
        lower=np.concatenate([part.lower for part in parts]),
        upper=np.concatenate([part.upper for part in parts]),
        integer=np.concatenate([part.integer for part in parts]),
        matrix=CooMatrix.stack(
            [get_constraint_coo(part) for part in parts], offset_rows=True, offset_columns=True
        ),
        row_lower=np.concatenate([part.row_lower for part in parts]),
        row_upper=np.concatenate([part.row_upper for part in parts]),
        cones=tuple(
            cone + start for part, start in zip(parts, starts, strict=True) for cone in part.cones
        ),
        outputs=CooMatrix.stack(
            [get_output_coo(part) for part in parts], offset_rows=False, offset_columns=True
        ),
    )


def subtract_revenue(problem: Formulation, prices: Floats) -> Formulation:
    """Return `problem` with the revenue of its outputs at `prices` subtracted from its cost."""
    return evolve(problem, cost=problem.cost - prices.ravel() @ problem.outputs)


def add_proximal_term(problem: Formulation, kinks: Floats, weights: Floats) -> Formulation:
    """Add the convex cost `Σₖ weights[k] |p − kinks[k]|` for each output p.

    p is written as the first kink, minus one new variable, plus one new variable for the segment
    after each kink. The slopes increase, so the segments fill in order.

    Args:
        problem: Its variables stay first.
        kinks: Ascending breakpoints in MW, of shape (ports, periods, kinks).
        weights: Currency per MW, of the same shape.
    """
    from scipy.sparse import block_array, csr_array, eye_array, hstack, kron

    is_penalized = weights.any(axis=2)
    if not is_penalized.any():
        return problem
    penalized_rows = np.flatnonzero(is_penalized)
    kinks = kinks[is_penalized]
    weights = weights[is_penalized]
    total = weights.sum(axis=1, keepdims=True)
    slopes = np.hstack([total, 2 * weights.cumsum(axis=1) - total]).ravel()
    unbounded = np.full_like(total, np.inf)
    widths = np.hstack([unbounded, np.diff(kinks), unbounded]).ravel()
    signs = csr_array([[1.0] + [-1.0] * kinks.shape[1]])
    segments = kron(eye_array(len(penalized_rows)), signs)
    return evolve(
        problem,
        cost=np.concatenate([problem.cost, slopes]),
        quadratic=np.pad(problem.quadratic, (0, len(slopes))),
        offset=problem.offset + float((weights * (kinks - kinks[:, :1])).sum()),
        lower=np.pad(problem.lower, (0, len(slopes))),
        upper=np.concatenate([problem.upper, widths]),
        integer=np.pad(problem.integer, (0, len(slopes))),
        matrix=block_array(
            [[problem.matrix, None], [problem.outputs[penalized_rows], segments]], format="csr"
        ),
        row_lower=np.concatenate([problem.row_lower, kinks[:, 0]]),
        row_upper=np.concatenate([problem.row_upper, kinks[:, 0]]),
        outputs=hstack(
            [problem.outputs, csr_array((problem.outputs.shape[0], len(slopes)))], format="csr"
        ),
    )


def weight_objective(problem: Formulation, weight: float) -> Formulation:
    """Return `problem` with its objective multiplied by a positive `weight`."""
    return evolve(
        problem,
        cost=weight * problem.cost,
        quadratic=weight * problem.quadratic,
        offset=weight * problem.offset,
    )
