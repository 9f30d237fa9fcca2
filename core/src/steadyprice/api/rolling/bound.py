"""The Lagrangian bound of the whole horizon, at and near the prices of a finished roll.

Unlike the relaxation's bound, it includes start-up costs, reserves and congestion. The dual
function is a lower bound at any prices, so stopping early costs only tightness.
"""

import logging
import math
import time
import warnings

from attrs import evolve

from steadyprice.api.solve import solve
from steadyprice.case import Case, Valley
from steadyprice.case.modifications import relax_valley
from steadyprice.case.units.thermal.envelope import has_envelope
from steadyprice.errors import CaseWarning, SteadypriceError
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.results.result import Result
from steadyprice.runtime.progress import track_phase
from steadyprice.settlement.verification import compute_relative_gap

logger = logging.getLogger(__name__)

MIN_GAP = 1e-4
"""A smaller relative gap is not worth tightening."""

MAX_UNIT_PERIODS = 500_000
MAX_RESERVOIR_PERIODS = 50_000
"""The sizes up to which the dual function of the whole horizon is evaluated."""

MAX_MASTER_PRICES = 30_000
MAX_ITERATIONS = 5
"""A case with at most so many prices, and no lines, also gets these bundle iterations."""

TIME_FRACTION = 0.1
MIN_SECONDS = 2.0
"""The iterations stop after this fraction of the roll's time, but not before so many seconds."""


@track_phase("Computing the bound of the whole horizon")
def tighten_bound(case: Case, result: Result, deadline: float) -> Result:
    """Return a finished roll's `result` with the better of its bound and the Lagrangian one."""
    schedule = result.schedule
    time_limit = max(TIME_FRACTION * result.seconds.total, MIN_SECONDS)
    time_limit = min(time_limit, deadline - time.time())
    if schedule is None or not schedule.feasible or time_limit <= 0:
        return result
    if (schedule.gap is not None and schedule.gap <= MIN_GAP) or not _is_tractable(case):
        return result
    start_time = time.perf_counter()
    try:
        bound = min(_compute_dual_bound(case, result, time_limit), schedule.objective)
    except (SteadypriceError, MemoryError) as error:
        logger.info("There is no Lagrangian bound of the whole horizon: %s", error)
        return result
    seconds = time.perf_counter() - start_time
    logger.info("The Lagrangian bound of the whole horizon is %.9g, after %.1f s", bound, seconds)
    result = evolve(result, seconds=evolve(result.seconds, total=result.seconds.total + seconds))
    if bound <= (-math.inf if result.bound is None else result.bound):
        return result
    schedule = evolve(schedule, gap=compute_relative_gap(schedule.objective, bound))
    return evolve(result, bound=bound, best_bound=bound, schedule=schedule)


def _is_tractable(case: Case) -> bool:
    """Return whether every subproblem over the whole horizon is an LP or a dynamic program."""
    period_count = case.horizon.periods
    reservoir_count = sum(len(unit.reservoirs) for unit in case.units if type(unit) is Valley)
    return (
        len(case.units) * period_count <= MAX_UNIT_PERIODS
        and reservoir_count * period_count <= MAX_RESERVOIR_PERIODS
        and all(
            unit.exact or unit.is_linear() or type(unit) is Valley or has_envelope(unit)
            for unit in case.units
        )
    )


def _compute_dual_bound(case: Case, result: Result, time_limit: float) -> float:
    can_iterate = case.grid is None and case.demand.size <= MAX_MASTER_PRICES
    iteration_count = MAX_ITERATIONS if can_iterate else 1
    pipeline = Pipeline(workers=1, max_iterations=iteration_count, time_limit=time_limit)
    with warnings.catch_warnings(action="ignore", category=CaseWarning):
        if any(type(unit) is Valley for unit in case.units):
            case = evolve(case, units=map(relax_valley, case.units))
        bound = solve(case, pipeline, warm_start=result).best_bound
    return -math.inf if bound is None else bound
