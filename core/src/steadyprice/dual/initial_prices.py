"""The heuristics for the initial prices of a cold start."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case, Unit
from steadyprice.case.case import split_scenario_units
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.dual.easy_components.terms import EasyTerm, convert_outputs_to_energy
from steadyprice.dual.merit_order import MeritOrder
from steadyprice.dual.solution import WarmStart
from steadyprice.formulation import Formulation, FormulationBuilder, join
from steadyprice.oracles.manager import OracleManager
from steadyprice.protocols.oracles import get_capabilities
from steadyprice.recovery.dispatch import EconomicDispatchSolver
from steadyprice.runtime.blas import limit_blas_threads
from steadyprice.runtime.progress import track_phase

if TYPE_CHECKING:
    from steadyprice.dual.scenario_merit_order import ScenarioMeritOrder

logger = logging.getLogger(__name__)

MIN_PORTS_FOR_RELAXATION = 3

MAX_RELAXATION_UNIT_PERIODS = 5_000
MAX_RELAXATION_VARIABLES = 50_000
"""Beyond these sizes, the LP relaxation takes more than a few seconds."""


class StartInputs(NamedTuple):
    """The data of the start heuristics.

    Attributes:
        unit_indices: The units of `oracle_manager` that are not easy components.
        terms: The easy components, without penalties.
        prices: The result of `estimate_merit_order_prices`.
        deadline: The `time.time()` at which an LP is abandoned.
    """

    case: Case
    oracle_manager: OracleManager
    unit_indices: Indices
    terms: Sequence[EasyTerm]
    prices: Floats
    deadline: float


@track_phase("Computing the initial prices")
def compute_cold_start(inputs: StartInputs) -> WarmStart:
    """Return the start of the first heuristic that applies and succeeds."""
    for name, heuristic in (
        ("the LP relaxation", _solve_relaxation),
        ("an economic dispatch of the offers", _dispatch_offers),
    ):
        start = heuristic(inputs)
        if isinstance(start, WarmStart):
            logger.info("Starting from the prices of %s", name)
            return start
        logger.info("No start from %s: %s", name, start)
    logger.info("Starting from the prices of the merit order")
    return WarmStart(prices=inputs.prices)


def estimate_merit_order_prices(
    case: Case,
    merit_order: MeritOrder | ScenarioMeritOrder,
    clearing_prices: Floats,
    *,
    is_stabilized: bool,
) -> Floats:
    """Return `clearing_prices`, raised by start-up costs at the load peaks where that helps."""
    # Stabilizers and storage flatten the price peaks, and congestion shifts them.
    if merit_order.has_startup_costs and not is_stabilized and case.network is None:
        return merit_order.add_startup_costs(clearing_prices)
    return clearing_prices


def _solve_relaxation(inputs: StartInputs) -> WarmStart | str:
    """Return the duals of the market's LP relaxation, or the reason why there are none.

    An evaluation gives one cut for each unit, and a unit with many ports needs hundreds. With slow
    oracles, one LP reaches the relaxation's prices sooner than the bundle method does.
    """
    manager = inputs.oracle_manager
    port_counts = (manager.ports[inputs.unit_indices] >= 0).sum(axis=1)
    oracles = manager.get_oracles_for(inputs.unit_indices[port_counts >= MIN_PORTS_FOR_RELAXATION])
    capabilities = map(get_capabilities, oracles)
    if not any(c.relaxation or (c.splicing and not c.fast) for c in capabilities):
        return f"no unit with {MIN_PORTS_FOR_RELAXATION} or more ports has a MILP oracle"
    if len(manager.units) * inputs.case.horizon.periods > MAX_RELAXATION_UNIT_PERIODS:
        return f"the case has more than {MAX_RELAXATION_UNIT_PERIODS} unit-periods"
    from steadyprice.recovery.market import PooledMarket

    market = PooledMarket.of(inputs.case)
    if market.suppliers.size > MAX_RELAXATION_VARIABLES:
        return f"the LP has more than {MAX_RELAXATION_VARIABLES} variables"
    dispatch = market.dispatch(None, inputs.prices, deadline=inputs.deadline)
    if dispatch is None:
        return "the LP is infeasible or reached the time limit"
    return WarmStart(
        prices=dispatch.prices, flow_limit_keys=dispatch.limits, is_relaxed_optimum=True
    )


def _dispatch_offers(inputs: StartInputs) -> WarmStart | str:
    """Return the LMPs and binding limits of an LP over the offers, or why there are none.

    The simplex method adds each violated flow limit from its last basis, whereas a master problem
    would start again. If all units are easy components, these prices are already optimal.
    """
    case = inputs.case
    if case.grid is None or not case.grid.has_limits:
        return "the case has no flow limits"
    terms = join([term.unbounded_formulation for term in inputs.terms])
    terms = convert_outputs_to_energy(terms, 1 / case.horizon.hours)  # From MWh back to MW.
    units = [inputs.oracle_manager.units[index] for index in inputs.unit_indices]
    offers = _formulate_offers(case, split_scenario_units(case, units))
    if offers is None or terms.cones or terms.quadratic.any():
        return "the case has nonlinear costs, or a unit that its offers do not describe"
    with limit_blas_threads():
        solver = EconomicDispatchSolver(join([terms, offers]), case, case.demand, inputs.prices)
        dispatch = solver.solve(NO_LIMIT_KEYS, inputs.deadline)
    if dispatch is None:
        return "the LP is infeasible or reached the time limit"
    return WarmStart(prices=dispatch.prices, flow_limit_keys=dispatch.limits)


def _formulate_offers(case: Case, units: Sequence[Unit]) -> Formulation | None:
    """Return an LP of the units' offers, in which the series of their other ports are free.

    Return None if a unit has no offers, or supplies energy through more than its first port.
    """
    builder = FormulationBuilder()
    horizon = case.horizon
    rows = []
    outputs = []
    secondary_rows = set[int]()
    for unit in units:
        if (offers := unit.offers(horizon)) is None:
            return None
        first_row, *other_rows = case.rows_of(unit.ports)
        secondary_rows.update(other_rows)
        for offer in offers:
            lower = horizon.spread(offer.least)
            upper = horizon.spread(offer.most)
            outputs.append(builder.variables(horizon.periods, lower=lower, upper=upper))
            builder.charge(horizon.hours * horizon.spread(offer.price) * outputs[-1])
            rows.append(first_row)
    for row in sorted(secondary_rows - {-1}):
        if case.balances[row].is_energy:
            return None
        rows.append(row)
        outputs.append(builder.variables(horizon.periods, lower=-np.inf))
    return builder.build(outputs).placed(rows, (len(case.series), horizon.periods))
