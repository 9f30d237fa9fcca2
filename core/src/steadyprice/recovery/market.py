"""A case as one problem: `Market` is the monolithic MILP, and `PooledMarket` its PTDF form.

Both join the same unit formulations. `Market` has explicit flows and every limit, as an export or
a general MILP solver needs. `PooledMarket` has neither, so its size does not grow with the lines.
Every dispatch is solved in the PTDF form. The LPs for initial prices and for explanations are built
elsewhere, because their columns are offers or known schedules, not unit formulations.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Commitment, Floats, Indices
from steadyprice.case import Case, Coupling, Network, ThermalUnit, Unit
from steadyprice.case.network.formulation import MAX_CONTINGENCY_ROWS
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.case.units.base import has_audit
from steadyprice.case.units.thermal.formulation import formulate_tight_thermal
from steadyprice.errors import InputError
from steadyprice.formulation import Formulation, join
from steadyprice.formulation.problem import get_output_coo
from steadyprice.recovery.dispatch import Dispatch, EconomicDispatchSolver
from steadyprice.recovery.reduction import holding, presolve


@frozen(eq=False)
class MarketBase:
    """The blocks of a market, and the mapping from their variables to a schedule.

    Attributes:
        case: The case.
        parts: The formulation of each unit in the case's order, of each balance's mismatch, of
            each of `all_couplings`, and then of any added supplier. All have one port per series.
    """

    case: Case
    parts: tuple[Formulation, ...]

    def split(self, values: Floats) -> list[Floats]:
        """Split `values`, which has one entry per variable, by part."""
        return np.split(values, self._column_starts[1:-1])

    def columns(self, first: int, count: int = 1) -> slice:
        """Return the columns of `count` consecutive parts, from the index `first`."""
        return slice(self._column_starts[first], self._column_starts[first + count])

    def supply(self, values: Floats, part: int) -> Floats:
        """Return the MW that the part with index `part` supplies, of shape (series, periods)."""
        supplied = get_output_coo(self.parts[part]) @ values[self.columns(part)]
        return supplied.reshape(self.case.demand.shape)

    def schedules(self, values: Floats) -> dict[str, dict[str, Floats]]:
        """Return each unit's named series at the given values of the variables."""
        units = enumerate(self.case.units)
        return {unit.name: self._build_unit_schedule(unit, part, values) for part, unit in units}

    def flows(self, values: Floats) -> dict[str, Floats]:
        """Return the couplings' named series, such as each line's flow, at the given values."""
        first = len(self.case.units) + len(self.case.balances)
        flows = dict[str, Floats]()
        for part in range(first, first + len(self.case.all_couplings)):
            flows |= self.parts[part].schedule_of(values[self.columns(part)])
        return flows

    @cached_property
    def _column_starts(self) -> Indices:
        return np.cumsum([0, *(part.size for part in self.parts)])

    def _build_unit_schedule(self, unit: Unit, part: int, values: Floats) -> dict[str, Floats]:
        series = self.parts[part].schedule_of(values[self.columns(part)])
        if not has_audit(unit):
            # A unit without an audit is verified against its formulation, from these outputs.
            supplied = self.supply(values, part)
            for port, row in zip(unit.ports, self.case.rows_of(unit.ports), strict=True):
                if row >= 0:
                    series[get_supply_series_name(port)] = supplied[row]
        return series


def formulate_unit(case: Case, unit: Unit) -> Formulation:
    """Formulate a unit, with one port for each series of `case`."""
    return unit.formulate(case.horizon).placed(case.rows_of(unit.ports), case.demand.shape)


def formulate_mismatches(case: Case) -> list[Formulation]:
    """Formulate each balance's mismatch, with one port for each series of `case`."""
    return [
        balance.formulate(case.horizon).placed([row], case.demand.shape)
        for row, balance in enumerate(case.balances)
    ]


def formulate_parts(case: Case, limits: Indices | None) -> Iterator[Formulation]:
    """Yield the `parts` of a `Market`, with the contingency limits `limits`, or with all."""
    yield from (formulate_unit(case, unit) for unit in case.units)
    yield from formulate_mismatches(case)
    for coupling in case.all_couplings:
        yield coupling.labelled(_formulate_coupling(coupling, case, limits))


def get_supply_series_name(port: str) -> str:
    """Return the name of a port's output in the schedule of a unit without an audit."""
    return f"supply:{port}"


@frozen(eq=False)
class PooledMarket(MarketBase):
    """The PTDF form of a `Market`: line flows are not variables, but follow from injections.

    `Pooling` adds the balances and any subset of the flow limits.

    Attributes:
        suppliers: The parts' variables and rows in order, without balances.
    """

    suppliers: Formulation

    @classmethod
    def of(cls, case: Case) -> PooledMarket:
        """Formulate a case."""
        units = (formulate_unit(case, unit) for unit in case.units)
        parts = (*units, *cls.formulate_non_unit_parts(case))
        return cls(case, parts, join(parts))

    @staticmethod
    def formulate_non_unit_parts(case: Case) -> list[Formulation]:
        """Return the parts that follow the units: the mismatches, then the couplings."""
        couplings = (
            coupling.labelled(coupling.beside_grid(case)) for coupling in case.all_couplings
        )
        return [*formulate_mismatches(case), *couplings]

    def tighten_formulations(self) -> PooledMarket:
        """Return the market with the same integer variables, and a stronger LP relaxation.

        Thermal units gain ramp trajectories, and variables that match start-ups to shut-downs.
        """
        case = self.case
        parts = list(self.parts)
        for index, unit in enumerate(case.units):
            if not isinstance(unit, ThermalUnit):
                continue
            if part := formulate_tight_thermal(unit, case.horizon):
                parts[index] = part.placed(case.rows_of(unit.ports), case.demand.shape)
        return PooledMarket(case, tuple(parts), join(parts))

    def including(self, parts: Sequence[Formulation]) -> PooledMarket:
        """Return the market with further suppliers, each with one port for each series."""
        return PooledMarket(self.case, (*self.parts, *parts), join([self.suppliers, *parts]))

    def flows(self, values: Floats, demand_shift: Floats | float = 0.0) -> dict[str, Floats]:
        """Return the couplings' named series, such as each line's flow, at the given values."""
        flows = MarketBase.flows(self, values)
        grid = self.case.grid
        demand = self.case.demand
        if grid is None:
            return flows
        withdrawals = (
            demand - demand_shift - (self.suppliers.outputs @ values).reshape(demand.shape)
        )
        names = (line.name for line in grid.network.lines)
        return dict(zip(names, grid.power_flow.compute_flows(withdrawals), strict=True)) | flows

    def dispatch(
        self,
        commitments: Sequence[Commitment] | None,
        prices: Floats,
        demand_shift: Floats | float = 0.0,
        deadline: float = math.inf,
        limits: Indices = NO_LIMIT_KEYS,
        *,
        starts_decoupled: bool = False,
    ) -> Dispatch | None:
        """Solve the economic dispatch, as `Market.dispatch` does.

        `limits` are the ascending keys of the flow limits to start with. All others hold too.
        With `starts_decoupled`, the simplex method starts from each unit's optimum at `prices`.
        That is several times faster for an LP relaxation, if `prices` are nearly optimal.
        """
        suppliers = self.suppliers
        if commitments is None:
            presolved = presolve(suppliers.relaxed())
        else:
            presolved = presolve(
                suppliers.committed(np.hstack([np.empty(0, np.int32), *commitments]))
            )
        fixed_supply = (suppliers.outputs @ presolved.fixed).reshape(prices.shape)
        residual_demand = self.case.demand - demand_shift - fixed_supply
        solver = EconomicDispatchSolver(
            presolved.formulation,
            self.case,
            residual_demand,
            prices,
            use_presolve=commitments is None,
            starts_decoupled=starts_decoupled,
        )
        dispatch = solver.solve(limits, deadline)
        if dispatch is None:
            return None
        return evolve(dispatch, values=presolved.expand(dispatch.values))


@frozen(eq=False)
class Market(MarketBase):
    """The monolithic MILP: the formulations of a case, coupled by its balances.

    If a network has too many contingency limits to formulate, its part omits them, and
    `formulation` raises `InputError`. A `dispatch` always respects all of them.
    """

    _formulation: Formulation | None

    @classmethod
    def of(cls, case: Case, limits: Indices | None = None) -> Market:
        """Formulate `case`, with all contingency limits or only those with the keys `limits`."""
        is_complete = (
            limits is not None
            or not case.grid
            or case.grid.contingency_row_count <= MAX_CONTINGENCY_ROWS
        )
        parts = tuple(formulate_parts(case, limits if is_complete else NO_LIMIT_KEYS))
        return cls(case, parts, join(parts).serving(case.demand) if is_complete else None)

    @property
    def formulation(self) -> Formulation:
        """The parts' variables and rows in order, and then a balance for each series and period."""
        if self._formulation is None:
            raise InputError(
                f"the network has over {MAX_CONTINGENCY_ROWS:,} contingency limits, too many to "
                "formulate. Pass the keys of those to include: Market.of(case, limits)"
            )
        return self._formulation

    def including(self, parts: Sequence[Formulation]) -> Market:
        """Return the market with further suppliers, each with one port for each series."""
        joined = None
        if self._formulation is not None:
            joined = join([self._remove_balances(), *parts]).serving(self.case.demand)
        return Market(self.case, (*self.parts, *parts), joined)

    def dispatch(
        self,
        commitments: Sequence[Commitment] | None,
        prices: Floats,
        demand_shift: Floats | float = 0.0,
        deadline: float = math.inf,
    ) -> Dispatch | None:
        """Solve the economic dispatch. Return None if it is infeasible or `deadline` passes.

        Args:
            commitments: The integer variables of the units that have any, in order. None gives
                the LP relaxation.
            prices: An estimate of the marginal prices, of shape (series, periods). A good one
                saves most of the work.
            demand_shift: MW to subtract from the demand, of the same shape.
            deadline: The `time.time()` at which to stop.
        """
        pooled = self._pooled
        dispatch = pooled.dispatch(commitments, prices, demand_shift, deadline)
        if dispatch is None or self.case.grid is None:
            return dispatch
        part_values = pooled.split(dispatch.values)
        flows = pooled.flows(dispatch.values, demand_shift)
        part_values[self._network_index] = _compute_network_values(
            self.parts[self._network_index], flows
        )
        return evolve(dispatch, values=np.concatenate(part_values))

    @cached_property
    def _pooled(self) -> PooledMarket:
        if self.case.grid is None:
            return PooledMarket(self.case, self.parts, self._remove_balances())
        parts = list(self.parts)
        network = self.case.grid.network
        parts[self._network_index] = network.labelled(network.beside_grid(self.case))
        return PooledMarket(self.case, tuple(parts), join(parts))

    @property
    def _network_index(self) -> int:
        """The index of the network in `parts`."""
        case = self.case
        assert case.grid is not None
        return len(case.units) + len(case.balances) + case.all_couplings.index(case.grid.network)

    def _remove_balances(self) -> Formulation:
        formulation = self.formulation
        part_rows = slice(-self.case.demand.size)
        return evolve(
            formulation,
            matrix=formulation.matrix[part_rows],
            row_lower=formulation.row_lower[part_rows],
            row_upper=formulation.row_upper[part_rows],
        )


def _formulate_coupling(coupling: Coupling, case: Case, keys: Indices | None) -> Formulation:
    if isinstance(coupling, Network):
        return coupling.formulate(case, keys)
    return coupling.formulate(case)


def _compute_network_values(network: Formulation, flows: dict[str, Floats]) -> Floats:
    """Return the variables of `network` for `flows`, with the smallest feasible overloads."""
    values = np.zeros(network.size)
    is_flow = np.zeros(network.size, bool)
    for name, series in network.series.items():
        values[series.columns[:, 0]] = flows[name]
        is_flow[series.columns[:, 0]] = True
    overloads = holding(network, is_flow, values)
    bounded = overloads.then(presolve(overloads.formulation))
    return bounded.expand(bounded.formulation.lower)
