"""The LP of the rest of the horizon, at the finest resolution that its size allows."""

import math
import warnings
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Budget, Case, Horizon, Span, ThermalUnit, Unit
from steadyprice.case.budget import RemainingBudget
from steadyprice.case.modifications import relax_valley
from steadyprice.case.rolling import build_first_window_case
from steadyprice.case.units.thermal.envelope import formulate_envelope, has_envelope
from steadyprice.errors import CaseWarning
from steadyprice.formulation import Formulation, Solution, join
from steadyprice.recovery.market import formulate_mismatches

MAX_SIMPLEX_ROWS = 20_000
"""The size up to which the simplex method solves a unit commitment LP within a few seconds."""

MAX_NETWORK_ROWS = 60_000
MAX_ROWS = 300_000
MAX_COLUMNS = 1_000_000
"""The sizes for an interior-point method. At the last two, it needs about 1 GB."""

FULL_SIZE_SECONDS = 10.0
MIN_SIZE_FRACTION = 0.05
"""Under a shorter time limit the size limits shrink in proportion, down to this fraction."""

SAMPLE_PERIODS = 24
"""The size of a relaxation is extrapolated from that over so many periods."""


@frozen(kw_only=True)
class Resolution:
    """What a relaxation keeps of its case. All but `block_length` preserve the lower bound.

    Attributes:
        commitment: Whether all thermal units have their formulations, and reserves are required.
            If not, thermal units are replaced by their envelopes.
        ramps: Whether must-run thermal units with ramp limits keep their formulations anyway.
        lines: Whether flows obey the network's limits. If not, each island is one bus.
        block_length: The number of consecutive periods that are averaged into one.
    """

    commitment: bool = True
    ramps: bool = True
    lines: bool = True
    block_length: int = 1


_RESOLUTIONS = (
    (Resolution(), MAX_SIMPLEX_ROWS),
    (Resolution(commitment=False), MAX_NETWORK_ROWS),
    (Resolution(commitment=False, lines=False), MAX_ROWS),
    (Resolution(commitment=False, lines=False, ramps=False), MAX_ROWS),
)
"""From the finest to the coarsest, each with its maximum number of rows."""


def choose_resolution(case: Case, time_limit: float) -> Resolution:
    """Return the finest resolution whose size limits, and `time_limit` in seconds, allow `case`."""
    size_fraction = min(max(time_limit / FULL_SIZE_SECONDS, MIN_SIZE_FRACTION), 1.0)
    horizon = case.horizon
    sample_span = Span(horizon, 0, min(horizon.periods, SAMPLE_PERIODS), sparing=False)
    sample = build_first_window_case(case, sample_span)
    sample_count = horizon.periods / sample.horizon.periods
    contingency_rows = 0 if case.grid is None else case.grid.contingency_row_count
    for resolution, max_rows in _RESOLUTIONS:
        if resolution.lines and contingency_rows > max_rows:
            continue
        problem = RelaxedMarket(sample, resolution).problem
        excess = sample_count * max(len(problem.row_lower) / max_rows, problem.size / MAX_COLUMNS)
        excess /= size_fraction
        if excess <= 1:
            return resolution
    # Blocks that divide a day end where most windows and budget windows do.
    day_length = max(round(24 / horizon.hours), 1)
    lengths = range(math.ceil(excess), day_length + 1)
    divisors = (length for length in lengths if day_length % length == 0)
    return evolve(resolution, block_length=next(divisors, math.ceil(excess)))


class RelaxedMarket:
    """The LP of a normalized case at a resolution.

    Attributes:
        case: The normalized case.
        parts: The formulation of each unit, of each other coupling than the network, and the rest.
        pools: For each series, the index of the balance that it enters, or -1 if it is omitted.
        problem: The parts' variables and rows, and then the balances.
        omissions: The features of the case that the LP omits.
    """

    def __init__(self, case: Case, resolution: Resolution) -> None:
        self.case = case
        self.omissions: list[str] = []
        uses_envelope = [_uses_envelope(unit, resolution) for unit in case.units]
        has_reserves = not any(uses_envelope)
        if not has_reserves:
            self.omissions.append("commitment")
        self.parts = [
            _formulate_unit(unit, case.horizon, is_envelope).placed(
                case.rows_of(unit.ports), case.demand.shape
            )
            for unit, is_envelope in zip(case.units, uses_envelope, strict=True)
        ]
        self.parts += [coupling.formulate(case) for coupling in case.couplings]
        labels = np.arange(len(case.series))
        if case.network is not None and (resolution.lines or case.grid is None):
            self.parts.append(case.network.formulate(case))
        elif case.network is not None and case.grid is not None:
            self.parts.append(case.network.beside_grid(case))
            labels = case.grid.island_labels
            self.omissions.append("flow limits")
        is_included = np.array(
            [has_reserves or not balance.is_reserve for balance in case.balances]
        )
        if case.demand[~is_included].any():
            self.omissions.append("reserves")
        self.parts += [
            part for part, keep in zip(formulate_mismatches(case), is_included, strict=True) if keep
        ]
        self.pools = np.full(len(labels), -1)
        self.pools[is_included] = np.unique(labels[is_included], return_inverse=True)[1]
        demand = np.zeros((self.pools.max() + 1, case.horizon.periods))
        np.add.at(demand, self.pools[is_included], case.demand[is_included])
        self.problem = join(self.parts).placed(self.pools, demand.shape).serving(demand).relaxed()

    def get_prices(self, solution: Solution) -> Floats:
        """Return the balances' duals in currency per MW, of shape (series, periods)."""
        period_count = self.case.horizon.periods
        pool_count = self.pools.max() + 1
        duals = solution.duals[-pool_count * period_count :].reshape(pool_count, period_count)
        prices: Floats = duals[self.pools] * (self.pools >= 0)[:, None]
        return prices


def _uses_envelope(unit: Unit, resolution: Resolution) -> bool:
    if resolution.commitment or not has_envelope(unit):
        return False
    assert isinstance(unit, ThermalUnit)
    has_ramps = unit.ramp_up is not None or unit.ramp_down is not None
    return not (resolution.ramps and has_ramps and np.array(unit.forced, bool).all())


def _formulate_unit(unit: Unit, horizon: Horizon, is_envelope: bool) -> Formulation:
    if is_envelope:
        assert isinstance(unit, ThermalUnit)
        return formulate_envelope(unit, horizon)
    return relax_valley(unit).formulate(horizon)


@frozen
class BlockSpan(Span):
    """The whole horizon, with each `block_length` consecutive periods averaged into one."""

    block_length: int = field(kw_only=True)

    @property
    def block_starts(self) -> Indices:
        """The last block also takes the periods that are left over."""
        return np.arange(max(self.stop // self.block_length, 1)) * self.block_length

    @property
    def horizon(self) -> Horizon:
        """One period for each block."""
        block_count = len(self.block_starts)
        return Horizon(block_count, self.whole.hours * self.stop / block_count)

    def of(self, values: Any) -> Any:
        """Return each block's mean of a profile of numbers, or its first value of any other."""
        if not isinstance(values, tuple):
            return values
        starts = self.block_starts
        if not all(isinstance(value, float) for value in values):
            return tuple(values[start] for start in starts)
        means = np.add.reduceat(values, starts) / np.diff(starts, append=self.stop)
        return tuple(means.tolist())


def aggregate_case(case: Case, span: BlockSpan) -> Case:
    """Return the case with one period for each block. It is an approximation, not a relaxation."""

    def aggregate_budget(budget: Budget) -> Budget:
        starts = np.round(budget.openings(case.horizon) / span.block_length).astype(np.intp)
        # Of the windows that start in one block, only the last one has a period.
        is_included = (
            np.diff(starts.clip(max=span.horizon.periods), append=span.horizon.periods) > 0
        )
        lower, upper, penalty = (tuple(v[is_included].tolist()) for v in budget.terms(case.horizon))
        return RemainingBudget(
            name=budget.name,
            minimum=None if budget.minimum is None else lower,
            limit=upper,
            penalty=penalty,
            measure=budget.measure,
            window_starts=tuple(starts[is_included].tolist()),
        )

    budgets = [aggregate_budget(c) for c in case.couplings if isinstance(c, Budget)]
    others = [coupling for coupling in case.couplings if not isinstance(coupling, Budget)]
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        aggregated = build_first_window_case(evolve(case, couplings=others), span)
        return evolve(aggregated, couplings=[*aggregated.couplings, *budgets])
