"""The states of a unit or a coupling, found from the rows of its formulation that link periods.

At the end of a window, a row that has variables on both sides defines a *state*: the sum of its
terms before that point. The row's dual is the marginal value of the state, and its slack is how far
the state may deviate while the relaxation's later periods stay feasible. States are written in the
named series, because only those are common to the formulations of the horizon and of a window.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
from attrs import frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.formulation import Expression, Formulation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_NO_PERIOD = np.iinfo(np.intp).max

_RESIDUAL_RELATIVE_TOLERANCE = 1e-9
"""A combination of series equals a row if no coefficient differs by more than this fraction."""

type SparseWeights = dict[str, tuple[Indices, Floats]]
"""For each series, some period indices and their coefficients."""


@frozen(kw_only=True, eq=False)
class State:
    """A linear function of the series before the end of a window, which later periods depend on.

    Attributes:
        weights: Its coefficients. Periods are counted from the start of the relaxation.
        value: The decrease of the later periods' cost per unit of the state.
        slack: How far it may rise, and how far it may fall, from its value in the relaxation.
        typical_value: The value of one unit if it were sold at typical prices. With None, the state
            has no target.
        typical_change: How much a window can change it.
        value_limits: Bounds on `value` that hold at any deviation.
        is_total: Whether it is a sum over periods, even if it has only one so far.
    """

    weights: SparseWeights
    value: float
    slack: tuple[float, float]
    typical_value: float | None
    typical_change: float
    value_limits: tuple[float, float] = (-np.inf, np.inf)
    is_total: bool = False


@frozen(kw_only=True, eq=False)
class PartSolution:
    """The solution of the relaxation for one unit or coupling.

    Attributes:
        formulation: With one port for each series of the case.
        values: Its variables.
        duals: Those of its rows. NaN excludes a row from the states.
        prices: The duals of the balances, in currency per MW, of shape (series, periods).
        typical_prices: The typical magnitude of `prices`, of shape (series,).
    """

    formulation: Formulation
    values: Floats
    duals: Floats
    prices: Floats
    typical_prices: Floats


class LinkingRows:
    """Finds the states of one unit or coupling at any period boundary.

    An output that depends on an earlier period, such as a storage unit's depletion, links periods
    through its balance. It is a row too, whose dual is the price.
    """

    def __init__(self, solution: PartSolution, series: Mapping[str, Expression]) -> None:
        """`series` are those of the formulation's series in which states may be written."""
        from scipy.sparse import vstack

        problem = solution.formulation
        period_count = solution.prices.shape[1]
        self._series = series
        self._column_periods = _find_column_periods(problem, series)
        output_rows = np.flatnonzero(np.diff(problem.outputs.indptr))
        outputs = problem.outputs[output_rows]
        rows = vstack([problem.matrix, outputs], format="csr")
        rows.eliminate_zeros()
        first_periods, last_periods = _find_row_periods(rows, self._column_periods)
        constraint_count = len(problem.row_lower)
        last_periods[constraint_count:] = output_rows % period_count
        duals = np.append(solution.duals, solution.prices.ravel()[output_rows])
        activities = problem.matrix @ solution.values
        slack = np.array([problem.row_upper - activities, activities - problem.row_lower])

        linking = np.flatnonzero((first_periods < last_periods) & ~np.isnan(duals))
        self._rows = rows[linking]
        self._first_periods = first_periods[linking]
        self._last_periods = last_periods[linking]
        self._duals = duals[linking]
        self._slack = np.pad(slack.clip(min=0), ((0, 0), (0, len(output_rows))))[:, linking]
        self._is_output = linking >= constraint_count
        self._is_integer = problem.integer
        self._column_ranges = problem.upper - problem.lower
        self._column_revenues = solution.typical_prices[output_rows // period_count] @ abs(outputs)
        self._weights_by_row: dict[int, tuple[SparseWeights, int]] = {}

    @property
    def is_empty(self) -> bool:
        """Whether no row links two periods."""
        return not len(self._duals)

    def iterate_states(self, stop: int, window_length: int) -> Iterator[State]:
        """Yield the states after the period with index `stop - 1` that the series can express."""
        is_linking = (self._first_periods < stop) & (stop <= self._last_periods)
        for row in np.flatnonzero(is_linking).tolist():
            entries = slice(*self._rows.indptr[row : row + 2])
            columns = self._rows.indices[entries].astype(np.intp)
            coefficients = self._rows.data[entries]
            ranges = np.abs(coefficients) * self._column_ranges[columns]
            is_past = self._column_periods[columns] < stop
            max_change = float(ranges[is_past].sum())
            value = float(self._duals[row])
            if value == 0 and self._slack[:, row].min() >= max_change:
                continue
            if row not in self._weights_by_row:
                self._weights_by_row[row] = self._express_row(row, columns, coefficients)
            weights, expressed_stop = self._weights_by_row[row]
            if expressed_stop < stop:
                continue
            revenues = self._column_revenues[columns]
            if revenues.any():
                typical_value = float((revenues / np.abs(coefficients)).max())
                max_change = min(max_change, window_length * float(ranges[revenues > 0].max()))
            else:  # Such as the balance of a reservoir that has no plant.
                typical_value = float(np.abs(self._duals).mean())
            # A fractional value of integer variables is no target.
            has_target = not (self._is_output[row] or self._is_integer[columns[is_past]].all())
            yield State(
                weights={
                    name: (periods[periods < stop], values[periods < stop])
                    for name, (periods, values) in weights.items()
                },
                value=value,
                slack=tuple(self._slack[:, row]),
                typical_value=typical_value if has_target else None,
                typical_change=max_change,
                is_total=any(len(periods) > 1 for periods, _ in weights.values()),
            )

    def _express_row(
        self, row: int, columns: Indices, coefficients: Floats
    ) -> tuple[SparseWeights, int]:
        """Return a row's weights, and the index of the first period for which there are none."""
        terms_by_period = defaultdict[int, dict[int, float]](dict)
        for column, coefficient in zip(columns.tolist(), coefficients.tolist(), strict=True):
            terms_by_period[self._column_periods[column]][column] = coefficient
        entries = defaultdict[str, list[tuple[int, float]]](list)
        for period in sorted(terms_by_period):
            is_last = period >= self._last_periods[row]
            weights = None if is_last else self._express_terms(terms_by_period[period], period)
            if weights is None:
                break
            for name, weight in weights.items():
                entries[name].append((period, weight))
        else:
            period = _NO_PERIOD
        sparse_weights = {
            name: (np.array([t for t, _ in pairs]), np.array([weight for _, weight in pairs]))
            for name, pairs in entries.items()
        }
        return sparse_weights, period

    def _express_terms(self, terms: Mapping[int, float], period: int) -> dict[str, float] | None:
        """Write one period's terms in few series by orthogonal matching pursuit, if possible."""
        # Ties go to the later series, since totals such as `power` precede their components.
        names = list(self._series)[::-1]
        entries = [self._series[name][period : period + 1] for name in names]
        columns = np.unique(np.concatenate([list(terms), *(e.columns[0] for e in entries)]))
        basis = np.zeros((len(names), len(columns)))
        for vector, entry in zip(basis, entries, strict=True):
            np.add.at(vector, columns.searchsorted(entry.columns[0]), entry.coefficients[0])
        target = np.array([terms.get(column, 0.0) for column in columns.tolist()])
        tolerance = _RESIDUAL_RELATIVE_TOLERANCE * np.abs(target).max()
        norms = np.linalg.norm(basis, axis=1).clip(min=np.finfo(float).tiny)
        selected: list[int] = []
        residual = target
        while (correlations := np.abs(basis @ residual) / norms).max() > tolerance:
            selected.append(int((correlations >= correlations.max() - tolerance).argmax()))
            weights = np.linalg.lstsq(basis[selected].T, target)[0]
            residual = target - weights @ basis[selected]
            if np.abs(residual).max() <= tolerance:
                pairs = zip(selected, weights.tolist(), strict=True)
                return {
                    names[i]: weight for i, weight in pairs if abs(weight) * norms[i] > tolerance
                }
            if len(selected) == len(names):
                break
        return None


def _find_column_periods(problem: Formulation, series: Mapping[str, Expression]) -> Indices:
    """Return the first period in which each variable enters a series.

    Any other variable, such as a start-up, gets the period of the first equation that it is in.
    """
    periods = np.full(problem.size, _NO_PERIOD)
    for expression in series.values():
        entry_periods, positions = np.nonzero(expression.coefficients)
        np.minimum.at(periods, expression.columns[entry_periods, positions], entry_periods)
    equations = problem.matrix[problem.row_lower == problem.row_upper]
    _, equation_periods = _find_row_periods(equations, periods)
    entries = equations.tocoo()
    is_inferred = (periods[entries.col] == _NO_PERIOD) & (equation_periods[entries.row] >= 0)
    np.minimum.at(periods, entries.col[is_inferred], equation_periods[entries.row[is_inferred]])
    return periods


def _find_row_periods(rows: csr_array, column_periods: Indices) -> tuple[Indices, Indices]:
    """Return the first and the last period of each row's variables; the last is -1 if unknown."""
    entries = rows.tocoo()
    periods = column_periods[entries.col]
    first_periods = np.full(rows.shape[0], _NO_PERIOD)
    last_periods = np.full(rows.shape[0], -1)
    np.minimum.at(first_periods, entries.row, periods)
    np.maximum.at(last_periods, entries.row, np.where(periods == _NO_PERIOD, -1, periods))
    return first_periods, last_periods
