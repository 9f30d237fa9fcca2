"""Assigning each unit to an oracle, and managing the worker pool."""

import logging
import time
from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve

from steadyprice.arrays import Indices
from steadyprice.case import Case, Horizon, Unit
from steadyprice.case.case import is_two_stage
from steadyprice.case.scaling.factors import IDENTITY, Scaling, get_original_case, get_scaling
from steadyprice.case.units.draws import get_draws
from steadyprice.errors import InputError, PluginError
from steadyprice.oracles.deferral import DeferringSubproblems
from steadyprice.oracles.evaluator import Batch, SubproblemEvaluator
from steadyprice.oracles.price_transform import ReducedUnitCache
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.pipeline.registry import get_registry
from steadyprice.pipeline.validation import is_scale_invariant
from steadyprice.protocols import Answers, Job, Oracle, Query, Subproblems, Workforce
from steadyprice.protocols.oracles import get_capabilities, select_method, supports_unit

logger = logging.getLogger(__name__)


class OracleManager:
    """The units that need an oracle, the oracle of each, and the workers that run them.

    Attributes:
        units: The units that need an oracle, in the scaled case.
        ports: The series index of each unit's ports, or -1, of shape (units, ports).
        oracles: The oracles that the pipeline names or that accepted some unit.
    """

    def __init__(
        self,
        units: Sequence[Unit],
        rows: Sequence[list[int]],
        horizon: Horizon,
        pipeline: Pipeline,
        case: Case | None = None,
    ) -> None:
        """Assign the oracles.

        Args:
            units: The units, in the scaled case.
            rows: For each unit, the series index of each of its ports.
            horizon: The periods.
            pipeline: Gives the named oracles, the executor and the core count.
            case: The scaled case, from which oracles that are not scale-invariant get the
                units in the user's units of measure.
        """
        start_time = time.perf_counter()
        self.units = tuple(units)
        self._horizon = horizon
        self._core_count = pipeline.cores
        max_port_count = max(map(len, rows), default=1)
        padded_rows = [row + [-1] * (max_port_count - len(row)) for row in rows]
        self.ports = np.array(padded_rows, np.intp).reshape(-1, max_port_count)
        self._scaling = IDENTITY if case is None else get_scaling(case)
        self._original_units = self.units
        if case is not None and self._scaling is not IDENTITY:
            originals_by_name = {unit.name: unit for unit in get_original_case(case).units}
            self._original_units = tuple(originals_by_name[unit.name] for unit in units)
        self._scaled_units = self.units
        self._scaled_weights = self._original_weights = (1.0,) * len(units)
        if case is not None and is_two_stage(case) and units:
            self._unwrap_single_copies()
        assignments, self._unscaled_indices = _assign_units(
            self._scaled_units, self._original_units, horizon, pipeline.oracles
        )
        self.oracles = tuple(oracle for oracle, _ in assignments)
        self._assignments = [group for pair in assignments for group in _group_by_method(*pair)]
        self._single_unit_jobs = [
            (index, Job(oracle, (reduced_unit,), horizon))
            for oracle, assigned_units in self._assignments
            if not oracle.vectorized
            for index, reduced_unit in assigned_units.items()
        ]
        self._named_oracles = pipeline.oracles
        self._executor = pipeline.executor
        self._worker_pool: Workforce | None = None
        self._evaluators: dict[bytes, SubproblemEvaluator] = {}
        self._setup_seconds = time.perf_counter() - start_time

    @property
    def seconds(self) -> float:
        """Time spent in the oracles so far."""
        return self._setup_seconds + sum(
            evaluator.seconds for evaluator in self._evaluators.values()
        )

    def get_oracles_for(self, unit_indices: Indices) -> list[Oracle]:
        """Return the oracles of the units at `unit_indices`."""
        requested = set(unit_indices.tolist())
        return [
            oracle
            for oracle, assigned_units in self._assignments
            if not requested.isdisjoint(assigned_units)
        ]

    def solve_all(self, query: Query) -> Answers:
        """Solve the subproblems of all units."""
        return self.get_evaluator(np.arange(len(self.units))).evaluate_all(query)

    def solve_fast(self, query: Query) -> tuple[Indices, Answers]:
        """Solve only the subproblems of fast oracles, as `SubproblemEvaluator.evaluate_fast`."""
        return self.get_evaluator(np.arange(len(self.units))).evaluate_fast(query)

    def get_evaluator(self, unit_indices: Indices) -> SubproblemEvaluator:
        """Return the evaluator for the ascending `unit_indices`, building it on first use."""
        if (key := unit_indices.tobytes()) not in self._evaluators:
            start_time = time.perf_counter()
            self._evaluators[key] = self._build_evaluator(unit_indices)
            self._setup_seconds += time.perf_counter() - start_time
        return self._evaluators[key]

    def close(self) -> None:
        """Stop the workers."""
        if self._worker_pool is not None:
            self._worker_pool.close()

    def _build_evaluator(self, unit_indices: Indices) -> SubproblemEvaluator:
        positions = {index: position for position, index in enumerate(unit_indices.tolist())}
        local_batches = [
            self._prepare_batch(oracle, subset, positions)
            for oracle, assigned in self._assignments
            if oracle.vectorized
            and (subset := {i: assigned[i] for i in assigned if i in positions})
        ]
        remote_batches = {
            job_index: self._build_batch(job, [index], positions)
            for job_index, (index, job) in enumerate(self._single_unit_jobs)
            if index in positions
        }
        if remote_batches and self._worker_pool is None:
            self._worker_pool = self._executor.start(
                [job for _, job in self._single_unit_jobs], self._core_count
            )
        units = [self.units[index] for index in positions]
        return SubproblemEvaluator(
            units,
            self._horizon,
            self.ports[unit_indices],
            local_batches,
            remote_batches,
            self._worker_pool,
            self._core_count,
        )

    def _prepare_batch(
        self, oracle: Oracle, units_by_index: dict[int, Unit], positions: dict[int, int]
    ) -> tuple[Batch, Subproblems]:
        job = Job(oracle, tuple(units_by_index.values()), self._horizon)
        subproblems = job.prepare()
        if get_capabilities(oracle).deferral:
            indices = list(units_by_index)
            subproblems = DeferringSubproblems(
                subproblems,
                job.units,
                self._horizon,
                lambda position: self._list_later_oracles(job, position, indices[position]),
            )
        return self._build_batch(job, list(units_by_index), positions), subproblems

    def _list_later_oracles(self, job: Job, position: int, index: int) -> list[Oracle]:
        """Return the oracles that can take over unit `index`, which is at `position` in `job`."""
        unit = job.units[position]
        is_scaled = self._scaling is not IDENTITY and index not in self._unscaled_indices
        candidates = [*self._named_oracles, *_iterate_default_oracles([])]
        return [
            select_method(oracle, unit)
            for oracle in candidates
            if type(select_method(oracle, unit)) is not type(job.oracle)
            and (is_scale_invariant(oracle) or not is_scaled)
            and (get_capabilities(oracle).draws == "all" or not get_draws(unit))
            and supports_unit(oracle, unit, self._horizon)
        ]

    def _build_batch(self, job: Job, indices: Sequence[int], positions: dict[int, int]) -> Batch:
        unit_indices = np.array([positions[index] for index in indices])
        units = [
            (self._original_units if i in self._unscaled_indices else self._scaled_units)[i]
            for i in indices
        ]
        return Batch.from_job(job, units, unit_indices, list(map(self._get_unit_scaling, indices)))

    def _get_unit_scaling(self, index: int) -> Scaling:
        """Return the factors between a unit as its oracle has it, and the unit in `units`."""
        scaling = IDENTITY
        weight = self._scaled_weights[index]
        if index in self._unscaled_indices:
            scaling = self._scaling
            weight = self._original_weights[index]
        return scaling if weight == 1 else evolve(scaling, money=scaling.money / weight)

    def _unwrap_single_copies(self) -> None:
        """Give oracles the copy of a unit that belongs to one scenario, at prices per MWh."""
        from steadyprice.case.units.scenario import unwrap_single_copy

        self._scaled_units, self._scaled_weights = zip(
            *map(unwrap_single_copy, self.units), strict=True
        )
        self._original_units, self._original_weights = zip(
            *map(unwrap_single_copy, self._original_units), strict=True
        )


def _iterate_default_oracles(load_errors: list[str]) -> Iterator[Oracle]:
    """Load and yield the registered oracles by priority, and append failures to `load_errors`."""
    for entry in get_registry().list_by_priority("oracle"):
        try:
            yield entry.load_class()()
        except PluginError as error:
            load_errors.append(f" {error}")


def _group_by_method(
    oracle: Oracle, units: dict[int, Unit]
) -> list[tuple[Oracle, dict[int, Unit]]]:
    """Split the `units` of `oracle`, given by index, by the oracle that `select_method` returns."""
    groups: dict[int, tuple[Oracle, dict[int, Unit]]] = {}
    for index, unit in units.items():
        method = select_method(oracle, unit)
        groups.setdefault(id(method), (method, {}))[1][index] = unit
    return list(groups.values())


def _assign_units(
    units: tuple[Unit, ...],
    originals: tuple[Unit, ...],
    horizon: Horizon,
    named_oracles: Sequence[Oracle],
) -> tuple[list[tuple[Oracle, dict[int, Unit]]], set[int]]:
    """Assign each unit to the first oracle that accepts it: named ones first, then by priority.

    A scale-invariant oracle is offered the scaled unit first. Any other sees only the original.

    Returns:
        Each oracle with its units by index, as `ReducedUnitCache` transforms them for it, and the
        indices of the units that were assigned unscaled.
    """
    unassigned = list(range(len(units)))
    scaled_cache = ReducedUnitCache(units)
    original_cache = ReducedUnitCache(originals)
    unscaled_indices = set[int]()
    assignments: list[tuple[Oracle, dict[int, Unit]]] = []
    load_errors = [
        f" The {origin} failed to load: {reason}"
        for origin, reason in get_registry().failures.items()
    ]

    def assign_units_to(oracle: Oracle) -> dict[int, Unit]:
        if originals is units:
            return assign_from_cache(oracle, scaled_cache)
        accepted = assign_from_cache(oracle, scaled_cache) if is_scale_invariant(oracle) else {}
        accepted_unscaled = assign_from_cache(oracle, original_cache)
        unscaled_indices.update(accepted_unscaled)
        return dict(sorted((accepted | accepted_unscaled).items()))

    def assign_from_cache(oracle: Oracle, cache: ReducedUnitCache) -> dict[int, Unit]:
        candidates = cache.iter_units_for(oracle, unassigned)
        accepted = {
            index: reduced_unit
            for index, reduced_unit in candidates
            if supports_unit(oracle, reduced_unit, horizon)
        }
        unassigned[:] = [index for index in unassigned if index not in accepted]
        return accepted

    assignments += [(oracle, assign_units_to(oracle)) for oracle in named_oracles]
    default_oracles = _iterate_default_oracles(load_errors)
    while unassigned and (oracle := next(default_oracles, None)) is not None:
        if accepted := assign_units_to(oracle):
            assignments.append((oracle, accepted))
    if unassigned:
        raise InputError(
            f'no oracle accepts unit "{units[unassigned[0]].name}" ({len(unassigned)} units in '
            "all). "
            "steadyprice-dp solves thermal units, and steadyprice-scip any unit."
            + "".join(load_errors)
        )
    for oracle, accepted in assignments:
        logger.info("Oracle %s solves %d units", type(oracle).__name__, len(accepted))
    return assignments, unscaled_indices
