"""Pricing each scenario of an ensemble from the forecast's cuts, which are valid for any demand."""

import logging
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from steadyprice.analysis.tradeoff import compute_price_distance
from steadyprice.analysis.tuning import solve_and_tune
from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.case.scaling.factors import IDENTITY, get_original_case, get_scaling
from steadyprice.case.scaling.normalization import replace_units
from steadyprice.dual.bundle_method import BundleMethod
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.dual.solver import ABORT_STATUSES, DualSolver
from steadyprice.errors import CaseWarning, InfeasibleError, InputError
from steadyprice.penalties.weights import is_automatic
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import Delegating, Stabilizer
from steadyprice.reading.scenarios import Scenario, load_scenarios, normalize_probabilities
from steadyprice.results.firmness import UnpricedMember
from steadyprice.results.formatting import format_list
from steadyprice.results.result import Status
from steadyprice.runtime.limits import MAX_DRAWS, MAX_ENSEMBLE_PRICES
from steadyprice.runtime.progress import report_progress, track_phase

logger = logging.getLogger(__name__)

DEFAULT_SAMPLE_COUNT = 20
DEFAULT_FORECAST_ERROR = 0.003

WORKER_STARTUP_SECONDS = 1.0
"""The approximate time to start a worker and set up a large case in it."""


def build_scenarios(case: Case, pipeline: Pipeline) -> list[Scenario]:
    """Return the pipeline's scenarios, or else random samples, scaled like `case`.

    Each has a probability, and those add up to 1.
    """
    if (scaling := get_scaling(case)) is not IDENTITY:
        factors = scaling.get_factors(case.series)
        return [
            scenario._replace(
                overrides={row: mw / factors[row] for row, mw in scenario.overrides.items()},
                outputs={
                    index: mw / scaling.get_factor(case.units[index].ports[0])
                    for index, mw in scenario.outputs.items()
                },
            )
            for scenario in build_scenarios(get_original_case(case), pipeline)
        ]
    if pipeline.scenarios is None:
        scenarios = _sample_scenarios(case, pipeline)
    else:
        scenarios = load_scenarios(pipeline.scenarios, case, MAX_DRAWS)
        _check_size(len(scenarios), case)
    for scenario in scenarios:
        _check_reserves(scenario, case)
    probabilities = normalize_probabilities(
        [scenario.name for scenario in scenarios], [scenario.probability for scenario in scenarios]
    )
    return [
        scenario._replace(probability=probability)
        for scenario, probability in zip(scenarios, probabilities, strict=True)
    ]


def _sample_scenarios(case: Case, pipeline: Pipeline) -> list[Scenario]:
    """Sample relative forecast errors from a stationary Gaussian AR(1) process."""
    sample_count = pipeline.ensemble or DEFAULT_SAMPLE_COUNT
    _check_size(sample_count, case)
    shape = (sample_count, case.horizon.periods)
    errors = np.random.default_rng(pipeline.seed).standard_normal(shape)
    if correlation := pipeline.error_correlation**case.horizon.hours:
        for period in range(1, case.horizon.periods):
            innovations = np.sqrt(1 - correlation**2) * errors[:, period]
            errors[:, period] = correlation * errors[:, period - 1] + innovations
    # In place, because the array may take 400 MB.
    errors *= DEFAULT_FORECAST_ERROR if pipeline.forecast_error is None else pipeline.forecast_error
    errors += 1
    factors = np.maximum(errors, 0.0, out=errors)
    return [Scenario(f"draw {number}", row) for number, row in enumerate(factors, start=1)]


def _check_size(member_count: int, case: Case) -> None:
    if member_count * case.demand.size > MAX_ENSEMBLE_PRICES:
        raise InputError(
            f"the ensemble has {member_count:,} members of {case.demand.size:,} prices each "
            f"(series times periods); the limit is {MAX_ENSEMBLE_PRICES:,} prices, or "
            f"{MAX_ENSEMBLE_PRICES // case.demand.size:,} members for this case"
        )


def _check_reserves(scenario: Scenario, case: Case) -> None:
    """Cuts omit a reserve without a requirement, and couplings are bounded using the forecast."""
    for row, demand in scenario.overrides.items():
        forecast = case.demand[row]
        is_bounded = case.couplings or not forecast.any()
        if case.balances[row].is_reserve and is_bounded and demand.max() > 2 * forecast.max():
            raise InputError(
                f'scenario "{scenario.name}" requires more than twice as much of '
                f'"{case.series[row]}" as the case does; price it as a separate case'
            )


class ScenarioSolution(NamedTuple):
    """The part of a scenario's dual solution that the ensemble retains."""

    scenario: Scenario
    status: Status
    prices: Floats
    stabilized_bound: float


def average_members(values: ArrayLike, members: Sequence[ScenarioSolution]) -> Floats:
    """Return the mean over the first axis of `values`, weighted by the members' probabilities."""
    weights = np.array([member.scenario.probability for member in members], float)
    return np.asarray(np.average(np.asarray(values, float), 0, weights if weights.any() else None))


type ScenarioOutcome = ScenarioSolution | InfeasibleError | None
"""A scenario's solution, the cause of its infeasibility, or None after a timeout."""


class Ensemble:
    """The scenarios of a pipeline, which are built and validated on construction."""

    def __init__(self, problem: DualProblem, pipeline: Pipeline, solver: DualSolver) -> None:
        self._case = problem.case
        self._pipeline = pipeline
        self._solver = evolve(solver, on_iteration=None, on_state=None)
        # An oracle that is not vectorized already uses all workers within one scenario.
        self._has_idle_workers = all(oracle.vectorized for oracle in problem.oracles)
        self._scenarios = build_scenarios(self._case, pipeline)
        self._infeasible_members: list[UnpricedMember] = []
        self._solution_cache = WeakKeyDictionary[BundleMethod, list[ScenarioSolution]]()

    def solve_scenarios(
        self, forecast: DualSolution, stabilizers: Sequence[Stabilizer]
    ) -> list[ScenarioSolution]:
        """Solve each scenario under `stabilizers`, warm-started from the `forecast` solution.

        An infeasible scenario is dropped for good. `list_unpriced` returns those, and the scenarios
        that the time limit leaves unsolved.
        """
        # Automatic weights can differ for a scenario although the forecast's are 0.
        if forecast.method in self._solution_cache and not any(map(is_automatic, stabilizers)):
            return self._solution_cache[forecast.method]
        logger.info("Solving %d scenarios", len(self._scenarios))
        state = forecast.final_state
        start = WarmStart(
            prices=state.prices,
            cuts=state.cuts,
            flow_limit_keys=state.flow_limit_keys,
            notes=state.notes,
        )
        outcomes = self._solve_all(start, stabilizers)
        self._drop_infeasible(outcomes)
        if timeout_count := sum(outcome is None for outcome in outcomes):
            warnings.warn(
                f"the time limit leaves {timeout_count} of the ensemble's {len(outcomes)} members "
                "unpriced",
                CaseWarning,
                stacklevel=2,
            )
        members = [outcome for outcome in outcomes if isinstance(outcome, ScenarioSolution)]
        self._solution_cache[forecast.method] = members
        return members

    def list_unpriced(self, members: Sequence[ScenarioSolution]) -> tuple[UnpricedMember, ...]:
        """Return a record of each scenario that is missing from `members`."""
        priced_names = {member.scenario.name for member in members}
        timed_out = (
            UnpricedMember(name=name, status="time_limit", message="the time limit ran out")
            for name, *_ in self._scenarios
            if name not in priced_names
        )
        return (*self._infeasible_members, *timed_out)

    def compute_comparable_spread(self, members: Sequence[ScenarioSolution]) -> float | None:
        """Return the spread, or None unless `members` covers all feasible scenarios."""
        is_complete = 0 < len(members) == len(self._scenarios)
        return self.compute_spread(members) if is_complete else None

    def compute_spread(self, members: Sequence[ScenarioSolution]) -> float:
        """Return the mean relative distance of one or more `members` from their mean prices."""
        mean = average_members([member.prices for member in members], members)
        distances = [compute_price_distance(member.prices, mean, self._case) for member in members]
        return float(average_members(distances, members))

    @track_phase("Solving the ensemble")
    def _solve_all(
        self, start: WarmStart, stabilizers: Sequence[Stabilizer]
    ) -> list[ScenarioOutcome]:
        """Time the first scenario, and solve the others in workers if that is faster.

        Every scenario uses the same `start`, so its prices do not depend on the worker count.
        """
        numbers = count(1)

        def solve_locally(scenarios: Sequence[Scenario]) -> list[ScenarioOutcome]:
            solved = []
            for scenario in scenarios:
                report_progress(f"member {next(numbers)} of {len(self._scenarios)}")
                solved.append(_solve_scenario(self._solver, start, scenario, stabilizers))
            return solved

        start_time = time.perf_counter()
        outcomes = solve_locally(self._scenarios[:1])
        remaining = self._scenarios[1:]
        worker_count = min(self._pipeline.cores, len(remaining))
        serial_seconds = (time.perf_counter() - start_time) * len(remaining)
        is_faster = serial_seconds * (1 - 1 / max(worker_count, 1)) > WORKER_STARTUP_SECONDS
        executor = self._pipeline.executor
        if not (is_faster and self._has_idle_workers and isinstance(executor, Delegating)):
            return outcomes + solve_locally(remaining)
        boundaries = np.linspace(0, len(remaining), worker_count + 1).round().astype(int)
        batches = [remaining[first:stop] for first, stop in pairwise(boundaries)]
        serial = evolve(self._pipeline, executor="serial", workers=1, recovery=None, scenarios=None)
        arguments = (self._case, serial, self._solver.deadline, start, stabilizers)
        tasks = [partial(_solve_batch_in_worker, *arguments, batch) for batch in batches]
        report_progress(f"{len(remaining)} members on {worker_count} workers")
        with closing(executor.call_each(tasks, worker_count)) as completed:
            batch_outcomes = dict(completed)
        for index, batch in enumerate(batches):
            if isinstance(outcome := batch_outcomes[index], list):
                outcomes += outcome
            else:
                logger.info("A worker failed (%r); solving its scenarios locally", outcome)
                outcomes += solve_locally(batch)
        return outcomes

    def _drop_infeasible(self, outcomes: Sequence[ScenarioOutcome]) -> None:
        feasible = []
        infeasible = []
        for scenario, outcome in zip(self._scenarios, outcomes, strict=True):
            if isinstance(outcome, InfeasibleError):
                infeasible.append(
                    UnpricedMember(name=scenario.name, status="infeasible", message=str(outcome))
                )
            else:
                feasible.append(scenario)
        if infeasible:
            names = format_list([member.name for member in infeasible], 5)
            warnings.warn(
                f"the ensemble leaves out {names} as infeasible. In {infeasible[0].name}, "
                f"{infeasible[0].message}",
                CaseWarning,
                stacklevel=3,
            )
        self._scenarios = feasible
        self._infeasible_members += infeasible


def _solve_batch_in_worker(
    case: Case,
    pipeline: Pipeline,
    deadline: float,
    start: WarmStart,
    stabilizers: Sequence[Stabilizer],
    scenarios: Sequence[Scenario],
) -> list[ScenarioOutcome]:
    with DualProblem(case, pipeline) as problem:
        solver = DualSolver(problem, deadline)
        return [_solve_scenario(solver, start, scenario, stabilizers) for scenario in scenarios]


def _replace_outputs(
    solver: DualSolver, start: WarmStart, scenario: Scenario, stack: ExitStack
) -> tuple[DualSolver, WarmStart]:
    """Return a solver with the scenario's renewable output, whose problem `stack` closes."""
    forecast = solver.problem
    case = replace_units(forecast.case, scenario.build_units(forecast.case))
    problem = stack.enter_context(DualProblem(case, forecast.pipeline))
    changed_names = {case.units[index].name for index in scenario.outputs}
    if any(
        forecast.units[index].name in changed_names for index in forecast.unit_groups.unit_indices
    ):
        start = evolve(start, cuts=None, notes=None)  # A changed unit has cuts, which are invalid.
    return evolve(solver, problem=problem), start


def _solve_scenario(
    solver: DualSolver, start: WarmStart, scenario: Scenario, stabilizers: Sequence[Stabilizer]
) -> ScenarioOutcome:
    if time.time() >= solver.deadline:
        return None
    logger.debug("Solving scenario %s", scenario.name)
    demand = scenario.compute_demand(solver.case)
    try:
        with ExitStack() as stack:
            if scenario.outputs:
                solver, start = _replace_outputs(solver, start, scenario, stack)
            solution = solve_and_tune(evolve(solver, demand=demand), start, stabilizers)
    except InfeasibleError as error:
        return error
    if solution.status in ABORT_STATUSES:
        raise KeyboardInterrupt if solution.status == "interrupted" else MemoryError
    if solution.status == "time_limit":
        return None
    stabilized_bound = solution.estimate - solution.oracle_error - solution.penalty
    return ScenarioSolution(scenario, solution.status, solution.prices, stabilized_bound)
