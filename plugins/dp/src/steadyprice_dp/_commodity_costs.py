"""The cost of the commodities that units consume, added to the cost tables of the kernels.

At a price λ ≥ 0, a convex fuel curve adds a convex term to the cost curve, and start-up fuel adds
to the start-up cost. So a unit with a `Draw` gets a cost curve and start-up categories for each
period, which are rewritten for each query. The commodity costs are subtracted from the answers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steadyprice.case import Curve, Draw, Horizon, ThermalUnit
from steadyprice.protocols import Commitment, Floats, Indices, Pull
from steadyprice_dp._kernels.records import KNOT, Record, Records, UnitTables

_TIME_TOLERANCE_HOURS = 1e-9
"""That with which the kernels select a start-up category."""


class _ConsumptionTable(NamedTuple):
    """Piecewise-linear consumption, with one segment for each draw and each knot or category.

    Attributes:
        rows: The index of the knot or start-up category in `UnitTables`.
        price_indices: The index of the draw's price in a query's flattened prices.
        starts: Where the segment starts: the knot's MW, or the category's hours off.
        ends: The next start of the same draw and period, or infinity.
        amounts: The consumption at the start.
        slopes: Its derivative within the segment.
    """

    rows: Indices
    price_indices: Indices
    starts: Floats
    ends: Floats
    amounts: Floats
    slopes: Floats

    def compute_costs(self, prices: Floats, quantities: Floats, row_count: int) -> Floats:
        """Return the cost of `quantities`, which are `amounts` or `slopes`, summed by row."""
        costs = prices[self.price_indices] * quantities
        return np.bincount(self.rows, costs, row_count).astype(float, copy=False)

    def compute_consumption(self, arguments: Floats, shape: tuple[int, int, int]) -> Floats:
        """Return the consumption, of `shape` (units, ports, periods).

        `arguments` has the MW or hours off of each unit and period, and NaN for no consumption.
        """
        flat_arguments = np.broadcast_to(arguments[:, None], shape).ravel()
        points = flat_arguments[self.price_indices]
        active = np.flatnonzero((self.starts <= points) & (points < self.ends))
        amounts = self.amounts[active] + self.slopes[active] * (
            points[active] - self.starts[active]
        )
        totals = np.bincount(self.price_indices[active], amounts, len(flat_arguments))
        return totals.astype(float, copy=False).reshape(shape)


class CommodityCosts:
    """The commodity consumption of a batch of units.

    Attributes:
        tables: The given tables, extended by the per-period curves and start-up categories.
    """

    def __init__(
        self, tables: UnitTables, units: Sequence[ThermalUnit], horizon: Horizon, port_count: int
    ) -> None:
        self._horizon = horizon
        self._shape = (len(units), port_count, horizon.periods)
        self._limits = _TableBuilder(tables.limits)
        self._knots = _TableBuilder(tables.knots)
        self._categories = _TableBuilder(tables.categories)
        self._is_commodity_port = np.zeros(self._shape[:2], bool)
        unit_records = tables.units.copy()
        running_tables, startup_tables = [], []
        for index, unit in enumerate(units):
            draws = []
            for draw in unit.draws:
                port = unit.ports.index(draw.series)
                self._is_commodity_port[index, port] = True
                draws.append((draw, (index * port_count + port) * horizon.periods))
            running_tables += self._expand_curves(unit_records[index], unit, draws)
            startup_tables += self._expand_categories(unit_records[index], draws)
        self._running = _concatenate_tables(running_tables)
        self._startup = _concatenate_tables(startup_tables)
        self.tables = tables._replace(
            units=unit_records,
            limits=self._limits.build_table(),
            knots=self._knots.build_table(),
            categories=self._categories.build_table(),
        )
        self._base_knots = self.tables.knots.copy()
        self._base_categories = self.tables.categories.copy()
        self._prices = np.zeros(self._shape)

    def apply_prices(self, prices: Floats) -> Indices:
        """Write the commodity costs into `tables`. Return the units whose costs changed."""
        prices = prices.clip(0.0) * self._is_commodity_port[..., None]
        changed_units = np.flatnonzero((prices != self._prices).any(axis=(1, 2)))
        self._prices = prices
        for field, quantities in (("y", self._running.amounts), ("slope", self._running.slopes)):
            costs = self._running.compute_costs(prices.ravel(), quantities, len(self._base_knots))
            self.tables.knots[field] = self._base_knots[field] + costs
        category_count = len(self._base_categories)
        costs = self._startup.compute_costs(prices.ravel(), self._startup.amounts, category_count)
        self.tables.categories["cost"] = self._base_categories["cost"] + costs
        return changed_units

    def write_consumption(self, on: Commitment, outputs: Floats) -> Floats:
        """Write the consumption into `outputs`. Return its cost, of shape (units, periods)."""
        hours = self._horizon.hours
        power = np.where(on, outputs[:, 0], np.nan)
        consumption = self._running.compute_consumption(power, self._shape)
        consumption += (
            self._startup.compute_consumption(self._compute_hours_off(on), self._shape) / hours
        )
        outputs[self._is_commodity_port] = -consumption[self._is_commodity_port]
        costs: Floats = -hours * np.einsum("upt,upt->ut", self._prices, outputs)
        return costs

    def mask_commodity_ports(self, pull: Pull) -> Pull:
        """Return the proximal term without its weights on commodities, which the kernels ignore."""
        return Pull(pull.kinks, pull.weights * ~self._is_commodity_port[..., None, None])

    def _compute_hours_off(self, on: Commitment) -> Floats:
        """Return the hours off before each start-up, and NaN in all other periods."""
        units = self.tables.units
        periods = np.arange(self._horizon.periods)
        was_on = np.column_stack([units["initial_on"], on[:, :-1]]) != 0
        downtime_starts = np.maximum.accumulate(np.where(was_on, periods, -1), axis=1)
        hours_off = np.where(downtime_starts < 0, units["initial_hours"][:, None], 0.0)
        hours_off = hours_off + self._horizon.hours * (periods - downtime_starts.clip(0))
        finite_hours_off = np.minimum(hours_off, 1e300)
        return np.where((on != 0) & ~was_on, finite_hours_off + _TIME_TOLERANCE_HOURS, np.nan)

    def _expand_curves(
        self, record: Record, unit: ThermalUnit, draws: list[tuple[Draw, int]]
    ) -> list[_ConsumptionTable]:
        """Give a unit a cost curve for each period, with the breakpoints of all its draws.

        `draws` pairs each draw with the index of its first price.
        """
        draws = [(draw, first_price) for draw, first_price in draws if draw.curve or draw.rate]
        if not draws:
            return []
        horizon = self._horizon
        profiles = [unit.curves(horizon)]
        profiles += [draw.curves(unit.min_output, unit.max_output, horizon) for draw, _ in draws]
        merged = [
            _merge_curves([curves[period % len(curves)] for curves in profiles])
            for period in range(max(map(len, profiles)))
        ]
        knot_counts = np.resize([rows.shape[1] for rows in merged], horizon.periods)
        curve_ends = knot_counts.cumsum()
        power, costs, slopes, *draw_rows = np.tile(
            np.hstack(merged), horizon.periods // len(merged)
        )
        knots = np.empty(len(power), KNOT)
        knots["x"] = power
        knots["y"] = costs
        knots["slope"] = slopes
        knots["slope"][curve_ends - 1] = np.inf
        knot_rows = self._knots.append_rows(knots)

        periods = np.arange(horizon.periods)
        limits = self._limits.original[record["first_limits"] + record["limits_stride"] * periods]
        limits["first_knot"] = knot_rows[curve_ends - knot_counts]
        record["first_limits"] = self._limits.append_rows(limits)[0]
        record["limits_stride"] = 1

        knot_periods = periods.repeat(knot_counts)
        ends = _get_segment_ends(power, curve_ends)
        tables = []
        for index, (draw, first_price) in enumerate(draws):
            rates = horizon.spread(draw.rate)[knot_periods]
            amounts = draw_rows[2 * index] + rates * power
            slopes = draw_rows[2 * index + 1] + rates
            price_indices = first_price + knot_periods
            tables.append(_ConsumptionTable(knot_rows, price_indices, power, ends, amounts, slopes))
        return tables

    def _expand_categories(
        self, record: Record, draws: list[tuple[Draw, int]]
    ) -> list[_ConsumptionTable]:
        """Give a unit a copy of its start-up categories for each period."""
        draws = [(draw, first_price) for draw, first_price in draws if draw.per_start]
        if not draws:
            return []
        period_count = self._horizon.periods
        first, count = record["first_category"], record["category_count"]
        categories = np.tile(self._categories.original[first : first + count], period_count)
        rows = self._categories.append_rows(categories)
        record["first_category"], record["category_stride"] = rows[0], count
        periods, ranks = np.divmod(np.arange(len(rows)), count)
        starts = np.where(ranks, categories["hours_off"], 0.0)
        ends = _get_segment_ends(starts, count * np.arange(1, period_count + 1))
        slopes = np.zeros(len(rows))
        return [
            _ConsumptionTable(rows, first_price + periods, starts, ends, amounts, slopes)
            for draw, first_price in draws
            for amounts in [np.tile(draw.starts(count), period_count)]
        ]


class _TableBuilder:
    """A structured array to which rows are appended."""

    def __init__(self, original: Records) -> None:
        self.original = original
        self._blocks = [original]
        self._row_count = len(original)

    def append_rows(self, rows: Records) -> Indices:
        """Append `rows`, and return their indices."""
        self._blocks.append(rows)
        self._row_count += len(rows)
        return np.arange(self._row_count - len(rows), self._row_count)

    def build_table(self) -> Records:
        """Return all rows. Without `dtype`, NumPy would drop the kernels' field alignment."""
        return np.concatenate(self._blocks, dtype=self.original.dtype)


def _merge_curves(curves: Sequence[Curve]) -> Floats:
    """Return a row of all breakpoints, then rows of each curve's values and slopes there."""
    lower, upper = curves[0].low, curves[0].high
    segment_starts = [np.cumsum([lower, *curve.widths[:-1]]) for curve in curves]
    power = np.array(sorted({upper, *np.concatenate(segment_starts).clip(lower, upper).tolist()}))
    rows = [power]
    for curve, starts in zip(curves, segment_starts, strict=True):
        slopes = np.array(curve.slopes or [0.0])
        values = np.cumsum([curve.base, *(np.diff(starts) * slopes[:-1])])
        segments = starts.searchsorted(power, side="right") - 1
        rows += [values[segments] + slopes[segments] * (power - starts[segments]), slopes[segments]]
    return np.array(rows)


def _get_segment_ends(starts: Floats, curve_ends: Indices) -> Floats:
    ends = np.roll(starts, -1)
    ends[curve_ends - 1] = np.inf
    return ends


def _concatenate_tables(tables: Sequence[_ConsumptionTable]) -> _ConsumptionTable:
    empty = _ConsumptionTable(*np.empty((2, 0), np.intp), *np.empty((4, 0)))
    return _ConsumptionTable._make(map(np.concatenate, zip(empty, *tables, strict=True)))
