"""A batch of thermal units: packed into tables once, and solved by the kernels for each query."""

import functools
import logging
import operator
from collections.abc import Sequence
from itertools import count, cycle, islice
from math import inf, nan
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice import InfeasibleError, PluginError
from steadyprice.case import Curve, Horizon, ThermalUnit, Unit
from steadyprice.compiled import Kernels
from steadyprice.protocols import Answers, Indices, Query, Seams, port_count, values_of
from steadyprice_dp._commodity_costs import CommodityCosts
from steadyprice_dp._kernels import records
from steadyprice_dp._kernels.records import BatchArrays, UnitTables, Workspace

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

logger = logging.getLogger(__name__)

_UNIT_PERIODS_PER_THREAD = 20_000
"""With less work than this, waking a thread costs about as much as it saves."""

_MAX_KNOTS_PER_OFFER = 1024


@functools.cache
def load_kernels() -> Kernels:
    """Return the kernels, compiling them on the first run."""
    return Kernels("steadyprice_dp._kernels", 'the oracle "dp"')


class ThermalSubproblems:
    """The subproblems of thermal units, solved exactly on one or more threads."""

    def __init__(self, units: Sequence[ThermalUnit], horizon: Horizon) -> None:
        self._units = units
        self._horizon = horizon
        self._shape = (len(units), port_count(units), horizon.periods)
        self._tables = pack_units(units, horizon)
        self._commodities: CommodityCosts | None = None
        if any(unit.draws for unit in units):
            self._commodities = CommodityCosts(self._tables, units, horizon, self._shape[1])
            self._tables = self._commodities.tables
        curve_ends = np.flatnonzero(self._tables.knots["slope"] == np.inf)
        self._max_curve_knots = int(np.diff(curve_ends, prepend=-1).max(initial=1))
        self._max_offers = int(self._tables.units["offer_count"].max(initial=0))
        self._has_state = np.array([[not is_separable_in_time(unit, horizon)] for unit in units])
        self._kernels = self._load_kernels()
        self._thread_count = 1
        self._thread_pool: ThreadPoolExecutor | None = None
        self._knot_pool_factor = 2
        self._knots_per_offer = 4
        self._batch = _allocate_batch(self._shape)

    def answer(self, query: Query) -> Answers:
        """Return each unit's optimal schedule, whose value is also its bound."""
        self._resize_thread_pool(query.thread_count)
        batch = self._attach_query(query)
        if self._commodities is not None:
            batch.status[self._commodities.apply_prices(batch.prices)] = records.UNSOLVED
        self._run_kernels(batch)
        while self._enlarge_workspace(batch.status):
            self._run_kernels(batch)
        for index in np.flatnonzero(batch.status == records.INFEASIBLE):
            unit = self._get_unit(int(index))
            reason = unit.why_infeasible(self._horizon) or "its limits contradict each other"
            raise InfeasibleError(f'unit "{unit.name}" has no feasible schedule: {reason}')
        outputs = batch.outputs.copy()
        costs = batch.costs.copy()
        period_costs = batch.period_costs.copy()
        if self._commodities is not None:
            commodity_costs = self._commodities.write_consumption(batch.on, outputs)
            costs -= commodity_costs.sum(axis=1)
            period_costs -= commodity_costs
            if query.pull is not None:
                query = evolve(query, pull=self._commodities.mask_commodity_ports(query.pull))
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=values_of(outputs, costs, query, self._horizon),
            commitments=list(batch.on.copy()),
            seams=Seams(batch.states * self._has_state, period_costs),
        )

    def _load_kernels(self) -> Kernels:
        return load_kernels()

    def _get_unit(self, index: int) -> Unit:
        return self._units[index]

    def _enlarge_workspace(self, status: Indices) -> bool:
        """Enlarge what any unit has run out of, and return whether there was one."""
        if status.max(initial=records.SOLVED) < records.POOL_EXHAUSTED:
            return False
        if status.max() == records.POOL_EXHAUSTED:
            self._knot_pool_factor *= 4
            logger.debug("Enlarging the knot pools to %d runs", self._knot_pool_factor)
        elif self._knots_per_offer < _MAX_KNOTS_PER_OFFER:
            self._knots_per_offer *= 4
        else:
            name = self._units[int(status.argmax())].name
            raise PluginError(
                f'the oracle "dp" reached its pivot limit on the reserves of unit "{name}"; '
                "use the oracle scip"
            )
        return True

    def _resize_thread_pool(self, max_thread_count: int) -> None:
        """Use at most `max_thread_count` threads. The answers do not depend on their number."""
        unit_periods = len(self._units) * self._horizon.periods
        thread_count = max(1, min(max_thread_count, unit_periods // _UNIT_PERIODS_PER_THREAD))
        if thread_count == self._thread_count:
            return
        from concurrent.futures import ThreadPoolExecutor

        self._thread_count = thread_count
        self._thread_pool = ThreadPoolExecutor(thread_count - 1) if thread_count > 1 else None

    def _attach_query(self, query: Query) -> BatchArrays:
        """Validate `query`, as the kernels check nothing, and pair it with the previous answers."""
        kinks = weights = np.empty((*self._shape, 0))
        if query.pull is not None:
            kinks, weights = query.pull.kinks, query.pull.weights
        if (
            not self._shape == query.prices.shape == kinks.shape[:-1]
            or kinks.shape != weights.shape
        ):
            raise ValueError(
                f"prices, kinks and weights have the shapes {query.prices.shape}, {kinks.shape} "
                f"and {weights.shape}; expected each to begin with {self._shape}"
            )
        arrays = [np.ascontiguousarray(array, float) for array in (query.prices, kinks, weights)]
        if not all(np.vdot(array, array) < 1e200 for array in arrays):
            raise ValueError("prices, kinks and weights must be finite")
        return self._batch._replace(prices=arrays[0], kinks=arrays[1], weights=arrays[2])

    def _run_kernels(self, batch: BatchArrays) -> None:
        calls = []
        for thread in range(self._thread_count):
            task = np.array(
                [(thread, self._thread_count, self._horizon.hours)], records.THREAD_TASK
            )
            arrays = self._list_thread_arrays(batch.kinks.shape[-1], task)
            calls.append(self._kernels.bind([*self._tables, *batch, *arrays]))
        results = self._thread_pool.map(operator.call, calls[1:]) if self._thread_pool else ()
        try:
            calls[0]()
        finally:  # Even after Ctrl-C, wait until no thread writes to `batch`.
            list(results)

    def _list_thread_arrays(self, kink_count: int, task: records.Records) -> list[np.ndarray]:
        return [*self._allocate_workspace(kink_count), task]

    def _allocate_workspace(self, kink_count: int, unit_count: int = 1) -> Workspace:
        """Return space for the stages, the net costs and the runs of `unit_count` units at once."""
        period_count = self._horizon.periods
        max_cost_knots = self._max_curve_knots + kink_count
        # Each period adds to a run's function the knots of its net cost, one for the simple
        # reserve, one for the ramp limits, and usually a few for each offer.
        offer_knots = self._knots_per_offer * self._max_offers
        max_run_knots = period_count * (max_cost_knots + 2 + offer_knots) + 3
        column_count = int(self._tables.units["first_amount"].max(initial=0)) + self._max_offers
        return Workspace(
            stages=np.empty(unit_count * (period_count + 1), records.STAGE),
            cost_to_go=np.empty(unit_count * (period_count + 1), records.COST_TO_GO),
            labels=np.empty(period_count + 1, records.LABEL),
            runs=np.empty(period_count, records.RUN),
            net_costs=np.empty((unit_count * period_count, max_cost_knots), records.KNOT),
            scratch=np.empty((3, max_run_knots), records.KNOT),
            knot_pools=np.empty(
                (2, unit_count * self._knot_pool_factor * max_run_knots), records.KNOT
            ),
            allocations=np.empty((unit_count * period_count, self._max_offers), records.ALLOCATION),
            offers=self._tables.offers,
            tableau=np.empty((records.FIRST_OFFER_EDGE + self._max_offers, column_count)),
        )


def _allocate_batch(shape: tuple[int, int, int]) -> BatchArrays:
    unit_count, _, period_count = shape
    return BatchArrays(
        prices=np.empty(0),
        kinks=np.empty(0),
        weights=np.empty(0),
        outputs=np.zeros(shape),
        on=np.empty((unit_count, period_count), np.int32),
        costs=np.empty(unit_count),
        status=np.full(unit_count, records.UNSOLVED, np.intp),
        states=np.empty((unit_count, period_count)),
        period_costs=np.empty((unit_count, period_count)),
    )


def pack_units(units: Sequence[ThermalUnit], horizon: Horizon) -> UnitTables:
    """Return the kernels' tables. Data that are constant over the horizon are stored once."""
    unit_rows: list[tuple[float, ...]] = []
    limits: list[tuple[object, ...]] = []
    categories: list[tuple[float, float]] = []
    knots: list[tuple[float, float, float]] = []
    offers: list[tuple[object, ...]] = []
    rows_by_id: dict[int, tuple[float, ...]] = {}
    for unit in units:
        if id(unit) in rows_by_id:  # The equal copies of a two-stage unit are one object.
            unit_rows.append(rows_by_id[id(unit)])
            continue
        unit_limits = _pack_limits(unit, horizon, knots)
        unit_categories = [(cost.hours_off, cost.cost) for cost in unit.startup_costs] or [(0, 0)]
        unit_offers, offer_count, first_amount = (
            _pack_offers(unit, horizon) if unit.reserves else ([], 0, 0)
        )
        limits_stride = int(len(unit_limits) > 1)
        offer_stride = offer_count if len(unit_offers) > offer_count else 0
        layout = (len(limits), limits_stride, len(categories), len(unit_categories), 0)
        offer_layout = (len(offers), offer_count, offer_stride, first_amount)
        unit_rows.append(layout + offer_layout + _pack_settings(unit, horizon))
        rows_by_id[id(unit)] = unit_rows[-1]
        offers += unit_offers
        limits += unit_limits
        categories += unit_categories
    return UnitTables(
        np.array(unit_rows, records.UNIT),
        np.array(limits, records.LIMITS),
        np.array(categories, records.STARTUP_CATEGORY),
        np.array(knots, records.KNOT),
        np.array(offers, records.OFFER),
    )


def _pack_settings(unit: ThermalUnit, horizon: Horizon) -> tuple[float, ...]:
    """Return the fields of `UNIT` from `min_up` on."""
    return (
        min(max(1, horizon.covering(unit.min_up)), horizon.periods),
        min(max(1, horizon.covering(unit.min_down)), horizon.periods),
        unit.initial_hold(horizon),
        inf if unit.initial_hours is None else unit.initial_hours,
        nan if unit.initial_output is None else unit.initial_output,
        unit.shutdown_cost,
        unit.initial_on,
        unit.ramp_rule == "above_minimum",
        unit.reserve is not None and not unit.reserves,
        unit.shutdown_limits_reserve,
    )


def _pack_limits(
    unit: ThermalUnit, horizon: Horizon, knots: list[tuple[float, float, float]]
) -> list[tuple[object, ...]]:
    """Return the unit's rows of `LIMITS`, and append the knots that they point to."""
    first_knots = []
    for curve in unit.curves(horizon):
        first_knots.append(len(knots))
        knots += _pack_curve(curve)
    upper_limits = (unit.ramp_up, unit.ramp_down, unit.startup_limit, unit.shutdown_limit)
    columns = (
        unit.min_output,
        unit.max_output,
        *[inf if limit is None else limit for limit in upper_limits],
        unit.startup_floor or 0.0,
        unit.shutdown_floor or 0.0,
        unit.offline_consumption,
        unit.forced,  # NumPy reads None as NaN.
        tuple(first_knots) if len(first_knots) > 1 else first_knots[0],
    )
    if tuple not in map(type, columns):
        return [columns]
    profiles = (cycle(column if isinstance(column, tuple) else [column]) for column in columns)
    return list(islice(zip(*profiles, strict=True), horizon.periods))


def _pack_offers(unit: ThermalUnit, horizon: Horizon) -> tuple[list[tuple[object, ...]], int, int]:
    """Return the unit's rows of `OFFER`, its number of offers, and its `first_amount`.

    The rows are repeated for each period if they vary.
    """
    offers = sorted(unit.reserve_offers(), key=lambda offer: offer.offline)
    ports = unit.ports
    indices = {(offer.series, offer.offline): index for index, offer in enumerate(offers)}
    parents = [indices.get((offer.within or "", offer.offline), -1) for offer in offers]
    columns = count(records.FIRST_OFFER_SLACK)
    constant_fields = [
        (
            ports.index(offer.series),
            parents[index],
            next(columns) if offer.limit is not None and index in parents else 0,
            0 if offer.output_fraction is None else next(columns),
            offer.has_direction("up"),
            offer.has_direction("down"),
            offer.offline,
            offer.shares_ramp,
        )
        for index, offer in enumerate(offers)
    ]
    profiles = np.array(
        [list(map(horizon.spread, (o.limit, o.price, o.output_fraction))) for o in offers]
    )
    period_count = horizon.periods if (profiles != profiles[..., :1]).any() else 1
    rows = [
        (*values, *fields)
        for period_values in profiles.transpose(2, 0, 1)[:period_count].tolist()
        for values, fields in zip(period_values, constant_fields, strict=True)
    ]
    return rows, len(offers), next(columns)


def _pack_curve(curve: Curve) -> list[tuple[float, float, float]]:
    knots = []
    output = curve.low
    cost = curve.base
    for width, slope in zip(curve.widths, curve.slopes, strict=True):
        knots.append((output, cost, slope))
        output = output + width
        cost = cost + width * slope
    return [*knots, (curve.high, cost, inf)]


def is_separable_in_time(unit: ThermalUnit, horizon: Horizon) -> bool:
    """Return whether nothing couples the unit's periods, so schedules can be spliced anywhere."""
    limits = (unit.ramp_up, unit.ramp_down, unit.startup_limit, unit.shutdown_limit)
    return all(limit is None for limit in limits) and not (
        unit.shutdown_cost
        or unit.startup_floor
        or unit.shutdown_floor
        or any(draw.per_start for draw in unit.draws)
        or any(category.cost for category in unit.startup_costs)
        or horizon.covering(max(unit.min_up, unit.min_down)) > 1
    )
