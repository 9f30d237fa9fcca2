"""Vectors of affine expressions, and constraints on them."""

from functools import lru_cache

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.formulation.coo import CooMatrix

type Operand = "Expression | Floats | float"


@frozen(eq=False)
class Expression:
    """A vector whose entry t is `coefficients[t] · x[columns[t]] + constant[t]`.

    Expressions add, subtract, scale by numbers or arrays, and slice. `<=`, `>=` and `equals`
    give constraints. An expression of length one is repeated to match a longer one.
    """

    columns: Indices
    coefficients: Floats
    constant: Floats

    __array_ufunc__ = None  # Makes NumPy defer `array * expression` to `__rmul__`.

    @classmethod
    def of(cls, value: Operand, length: int) -> Expression:
        """Return a number, array or expression as an expression of the given length."""
        if isinstance(value, Expression):
            return value if len(value) == length else value[np.zeros(length, np.intp)]
        return cls(np.empty((length, 0), np.intp), np.empty((length, 0)), np.zeros(length) + value)

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, entries: slice | Indices | Mask) -> Expression:
        return Expression(self.columns[entries], self.coefficients[entries], self.constant[entries])

    def __add__(self, other: Operand) -> Expression:
        if not isinstance(other, Expression):
            return self._replace_constant(self.constant + other)
        if not other.columns.size:
            return self._replace_constant(self.constant + other.constant)
        return self._append_terms(other.columns, other.coefficients, self.constant + other.constant)

    def __sub__(self, other: Operand) -> Expression:
        if not isinstance(other, Expression):
            return self._replace_constant(self.constant - other)
        if not other.columns.size:
            return self._replace_constant(self.constant - other.constant)
        constant = self.constant - other.constant
        return self._append_terms(other.columns, -other.coefficients, constant)

    def __mul__(self, factor: Floats | float) -> Expression:
        factors = np.asarray(factor, float)
        constant = self.constant * factors
        columns = _repeat_single_row(self.columns, len(constant))
        return Expression(columns, self.coefficients * factors[..., None], constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return Expression(self.columns, -self.coefficients, -self.constant)

    def __rsub__(self, other: Floats | float) -> Expression:
        return -self + other

    def __le__(self, other: Operand) -> Constraint:
        return Constraint(self - other, -np.inf, 0.0)

    def __ge__(self, other: Operand) -> Constraint:
        return Constraint(self - other, 0.0, np.inf)

    def equals(self, other: Operand) -> Constraint:
        """Return the constraint that this expression equals another."""
        return Constraint(self - other, 0.0, 0.0)

    def delayed(self, periods: int = 1, outside: Floats | float = 0.0) -> Expression:
        """Return the expression whose entry t is entry `t − periods` of this one.

        Where that index is out of range, the entry is `outside`, or `outside[t]` for an array.
        """
        source, is_in_range = _compute_lag_indices(len(self.constant), periods, periods)
        source = source[:, 0]
        return Expression(
            self.columns.take(source, axis=0),
            self.coefficients.take(source, axis=0) * is_in_range,
            np.where(is_in_range[:, 0], self.constant[source], outside),
        )

    def window(self, first: int, last: int) -> Expression:
        """Return the sum of this expression delayed by `first`, ..., `last` periods."""
        length = len(self.constant)
        source, is_in_range = _compute_lag_indices(length, first, min(last, length - 1))
        return Expression(
            self.columns.take(source, axis=0).reshape(length, -1),
            (self.coefficients.take(source, axis=0) * is_in_range[..., None]).reshape(length, -1),
            (self.constant[source] * is_in_range).sum(axis=1),
        )

    def total(self) -> Expression:
        """Return the sum of all entries, as an expression of length one."""
        return Expression(
            self.columns.reshape(1, -1),
            self.coefficients.reshape(1, -1),
            self.constant.sum(keepdims=True),
        )

    def at(self, values: Floats) -> Floats:
        """Evaluate the expression at the given values of all variables."""
        linear: Floats = (self.coefficients * values[self.columns]).sum(axis=1)
        return linear + self.constant

    def _replace_constant(self, constant: Floats) -> Expression:
        if len(constant) == len(self.constant):
            return Expression(self.columns, self.coefficients, constant)
        repeated = Expression.of(self, len(constant))
        return Expression(repeated.columns, repeated.coefficients, constant)

    def _append_terms(self, columns: Indices, coefficients: Floats, constant: Floats) -> Expression:
        left = self
        if len(columns) != len(self.columns):
            left = Expression.of(self, len(constant))
            columns = _repeat_single_row(columns, len(constant))
            coefficients = _repeat_single_row(coefficients, len(constant))
        if not left.columns.size:
            return Expression(columns, coefficients, constant)
        return Expression(
            np.concatenate((left.columns, columns), 1),
            np.concatenate((left.coefficients, coefficients), 1),
            constant,
        )


def _repeat_single_row[Array: (Floats, Indices)](array: Array, row_count: int) -> Array:
    return array if len(array) == row_count else array.repeat(row_count, axis=0)


@lru_cache(maxsize=128)
def _compute_lag_indices(length: int, first_lag: int, last_lag: int) -> tuple[Indices, Mask]:
    """Return the index `t − lag` for each entry and lag, or 0 and false if it is out of range."""
    source = np.arange(length)[:, None] - np.arange(first_lag, last_lag + 1)
    is_in_range = (source >= 0) & (source < length)
    return source * is_in_range, is_in_range


@frozen(eq=False)
class Constraint:
    """`lower ≤ expression ≤ upper`, entry by entry."""

    expression: Expression
    lower: float
    upper: float


def stack_coefficients(expressions: list[Expression], variable_count: int) -> CooMatrix:
    """Stack the coefficients of expressions into a matrix with one row for each entry."""
    stacked = expressions or [Expression.of(0.0, 0)]
    shapes = np.array([term.columns.shape for term in stacked])
    widths = shapes[:, 1].repeat(shapes[:, 0])
    rows = np.arange(len(widths)).repeat(widths)
    columns = np.concatenate([term.columns for term in stacked], None, dtype=np.intp)
    values = np.concatenate([term.coefficients for term in stacked], None, dtype=float)
    is_nonzero = values != 0
    return CooMatrix(
        rows[is_nonzero], columns[is_nonzero], values[is_nonzero], (len(widths), variable_count)
    )
