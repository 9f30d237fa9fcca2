"""Water values and storage values: the duals of each unit's water or energy balance.

Given the prices, the dual of the whole system separates by unit. Optimal prices, together with any
optimal duals of a unit's own LP at those prices, are therefore an optimal dual of the system, and
so a subgradient of its cost in the inflows. That holds also if the unit is marginal, which makes
its schedule ambiguous and not its duals. Prices within ε of the optimum give an ε-subgradient.

The duals are ambiguous where the schedule is degenerate, as in an empty reservoir with no inflow.
A small extra inflow selects the least of them, which is the value of more water rather than less.
"""

import logging
import time
import warnings
from collections.abc import Mapping
from itertools import batched
from typing import NamedTuple

import numpy as np
from attrs import evolve
from highspy import HighsModelStatus

from steadyprice.arrays import Floats
from steadyprice.case import Case, Horizon, StorageUnit, Unit, Valley
from steadyprice.case.modifications import relax_valley
from steadyprice.case.scaling.factors import get_original_case, get_scaling
from steadyprice.case.scaling.normalization import get_series_factor
from steadyprice.case.units.valley.components import HM3_PER_HOUR, Reservoir, sort_upstream_first
from steadyprice.case.units.valley.water import compute_storage_limits, split_delay
from steadyprice.errors import CaseWarning
from steadyprice.formulation import Formulation, load_highs
from steadyprice.formulation.problem import is_linear, subtract_revenue
from steadyprice.formulation.solvers import run_highs
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.results.formatting import format_list
from steadyprice.results.reservoirs import ReservoirState
from steadyprice.runtime.progress import track_items, track_phase

logger = logging.getLogger(__name__)

EXTRA_INFLOW = 1e-5
"""The perturbation of each balance row, in m³/s or scaled MWh: 100 feasibility tolerances."""

TIME_LIMIT_OVERRUN = 0.1
"""The fraction of the time limit that the LPs may use even after a solve has used all of it."""

BATCH_SIZE = 32
"""The number of LPs that are in memory at once."""


class WaterValues(NamedTuple):
    """The fields of `Result` with the same names, in the user's units of measure."""

    water_values: dict[str, dict[str, Floats]]
    reservoirs: dict[str, dict[str, ReservoirState]]
    storage_values: dict[str, Floats]


@track_phase("Computing water and storage values")
def compute_water_values(
    case: Case, prices: Floats, price_scale: float, pipeline: Pipeline, deadline: float
) -> WaterValues:
    """Solve the LP relaxation of each valley and storage unit at `prices`.

    Args:
        case: The normalized case.
        prices: In scaled units, of shape (series, periods).
        price_scale: The magnitude of a typical price, in the same units.
        pipeline: Gives the time limit and the number of cores.
        deadline: The `time.time()` at which the analyses stop.
    """
    deadline = max(deadline, time.time() + TIME_LIMIT_OVERRUN * (pipeline.time_limit or 0.0))
    original_units = get_original_case(case).units
    unit_indices = [
        index for index, unit in enumerate(original_units) if isinstance(unit, Valley | StorageUnit)
    ]
    logger.info("Computing the water or storage values of %d units", len(unit_indices))
    values = WaterValues({}, {}, {})
    unsolved_names = []
    batches = list(batched(unit_indices, BATCH_SIZE, strict=False))
    for batch in track_items(batches, "batch"):
        lps = {}
        for index in batch:
            unit = case.units[index]
            formulation = relax_valley(unit).formulate(case.horizon)
            # A plugin's subclass may have a formulation of its own.
            if formulation.named_rows and is_linear(formulation):
                lps[index] = _BalanceLp(formulation, unit, case, prices, price_scale)
        run_highs([lp.solver for lp in lps.values()], deadline, pipeline.cores)
        for index, lp in lps.items():
            unit = original_units[index]
            if not lp.ensure_optimal(deadline):
                unsolved_names.append(f'"{unit.name}"')
            elif isinstance(unit, Valley):
                water_values, states = _read_valley(unit, lp, case.horizon)
                values.water_values[unit.name] = water_values
                values.reservoirs[unit.name] = states
            else:
                values.storage_values[unit.name] = _read_storage(unit, lp, case)
    if unsolved_names:
        cause = "the time limit" if time.time() >= deadline else "a solver failure"
        message = f"{cause} leaves {format_list(unsolved_names, 3)} without water or storage values"
        warnings.warn(message, CaseWarning, stacklevel=2)
    return values


class _BalanceLp:
    """A unit's LP relaxation at given prices, with `EXTRA_INFLOW` in its balance rows."""

    def __init__(
        self, formulation: Formulation, unit: Unit, case: Case, prices: Floats, price_scale: float
    ) -> None:
        hours = case.horizon.hours
        placed = formulation.placed(case.rows_of(unit.ports), case.demand.shape)
        lp = self._lp = subtract_revenue(placed.relaxed(), hours * prices)
        cost_scale = 1e-2 * price_scale * hours
        self._dual_factor = cost_scale * get_scaling(case).money
        self._rows = np.concatenate([rows.columns[:, 0] for rows in lp.named_rows.values()])
        extra_inflow = EXTRA_INFLOW * np.bincount(self._rows, minlength=len(lp.row_lower))
        perturbed = evolve(
            lp,
            cost=lp.cost / cost_scale,
            row_lower=lp.row_lower + extra_inflow,
            row_upper=lp.row_upper + extra_inflow,
        )
        self.solver = load_highs(perturbed)
        self.solver.setOptionValue("presolve", "off")

    def ensure_optimal(self, deadline: float) -> bool:
        """Return whether the LP is solved. If it cannot take more inflow, solve it without any."""
        if self.solver.getModelStatus() != HighsModelStatus.kOptimal:
            logger.debug("Solving a unit's LP again without the extra inflow")
            for row in self._rows.tolist():
                self.solver.changeRowBounds(row, self._lp.row_lower[row], self._lp.row_upper[row])
            self.solver.clearSolver()
            run_highs([self.solver], deadline)
        return self.solver.getModelStatus() == HighsModelStatus.kOptimal

    def read_savings(self) -> dict[str, Floats]:
        """Return the saving, in the user's currency, per unit of each named right-hand side."""
        savings = -self._dual_factor * np.array(self.solver.getSolution().row_dual)
        return {name: rows.at(savings) for name, rows in self._lp.named_rows.items()}

    def read_schedule(self) -> dict[str, Floats]:
        """Return the named series of the optimal solution."""
        return self._lp.schedule_of(np.array(self.solver.getSolution().col_value))


def _read_storage(unit: Unit, lp: _BalanceLp, case: Case) -> Floats:
    return lp.read_savings()["level"] / get_series_factor(unit, "level", get_scaling(case)) + 0.0


def _read_valley(
    valley: Valley, lp: _BalanceLp, horizon: Horizon
) -> tuple[dict[str, Floats], dict[str, ReservoirState]]:
    """Return the water values and the state of each reservoir of the user's `valley`."""
    savings = lp.read_savings()
    schedule = lp.read_schedule()
    hm3_per_flow = HM3_PER_HOUR * horizon.hours
    # The cost of a valley excludes the end value of its inflows.
    water_values = {
        reservoir.name: reservoir.water_value + savings[f"water:{reservoir.name}"] / hm3_per_flow
        for reservoir in valley.reservoirs
    }
    full_loads = {name: _compute_full_load(valley, name, horizon) for name in water_values}
    productivities = {name: productivity for name, (productivity, _) in full_loads.items()}
    energy_equivalents = _compute_energy_equivalents(valley, productivities)
    states = {}
    for reservoir in valley.reservoirs:
        name = reservoir.name
        productivity, variable_cost = full_loads[name]
        arrival_values = _compute_arrival_values(valley, reservoir, water_values, horizon)
        water_cost = (water_values[name] - arrival_values) / (productivity or np.nan)
        limits = np.array(compute_storage_limits(reservoir, horizon))
        min_volume, max_volume = reservoir.initial_volume + hm3_per_flow * limits
        states[name] = ReservoirState(
            value_per_mwh=water_values[name] / (energy_equivalents[name] or np.nan),
            marginal_cost=water_cost + variable_cost,
            volume=schedule[f"volume:{name}"],
            min_volume=min_volume,
            max_volume=max_volume,
        )
    return water_values, states


def _compute_full_load(valley: Valley, name: str, horizon: Horizon) -> tuple[float, Floats]:
    """Return the MWh per hm³ and the variable cost per MWh of the plants of reservoir `name`.

    Each plant is at the least flow with its highest power. Without any power, both are zero.
    """
    power = flow = 0.0
    hourly_cost = np.zeros(horizon.periods)
    for plant in valley.plants:
        point = max(plant.points, key=lambda point: point.power)
        if plant.reservoir == name and point.power > 0 and point.flow > 0:
            power += point.power
            flow += point.flow
            hourly_cost += point.power * horizon.spread(plant.cost)
    return (power / (HM3_PER_HOUR * flow), hourly_cost / power) if power else (0.0, hourly_cost)


def _compute_energy_equivalents(
    valley: Valley, productivities: Mapping[str, float]
) -> dict[str | None, float]:
    """Return the MWh that one hm³ of each reservoir generates on its best route downstream."""
    equivalents: dict[str | None, float] = {None: 0.0}
    for reservoir in reversed(sort_upstream_first(valley.reservoirs, valley.canals)):
        name = reservoir.name
        routes = [productivities[name] + equivalents[reservoir.downstream]]
        routes += [equivalents[arc.downstream] for arc in valley.canals if arc.reservoir == name]
        equivalents[name] = max(routes)
    return equivalents


def _compute_arrival_values(
    valley: Valley, reservoir: Reservoir, water_values: Mapping[str, Floats], horizon: Horizon
) -> Floats:
    """Return the value of one hm³ that `reservoir` releases in each period, where it arrives."""
    if reservoir.downstream is None:
        return np.zeros(horizon.periods)
    end_values = {other.name: other.water_value for other in valley.reservoirs}
    values = np.append(water_values[reservoir.downstream], end_values[reservoir.downstream])
    lag, fraction, _ = split_delay(reservoir, horizon)
    arrivals = np.arange(horizon.periods) + lag + fraction
    return np.asarray(np.interp(arrivals, np.arange(len(values)), values))
