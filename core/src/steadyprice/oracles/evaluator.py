"""Evaluating a query on many units: splitting it by oracle, validating and merging the output."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Horizon, Unit
from steadyprice.case.scaling.factors import IDENTITY, Scaling
from steadyprice.case.units.base import count_scenarios
from steadyprice.errors import PluginError, SteadypriceError
from steadyprice.oracles.conversion import QueryConversion
from steadyprice.oracles.price_transform import PriceTransform
from steadyprice.pipeline.parts import label_part
from steadyprice.protocols import (
    Answers,
    Job,
    Pull,
    Query,
    Seams,
    Subproblems,
    Workforce,
    port_count,
)
from steadyprice.protocols.oracles import get_capabilities

ZERO_GAP_RELATIVE_TOLERANCE = 1e-12
"""A gap up to this fraction of a subproblem's terms is floating-point error, and counts as zero."""

INVALID_BOUND_RELATIVE_TOLERANCE = 1e-5
"""A bound above its own schedule's value by this fraction exceeds any solver's tolerance."""


class Batch(NamedTuple):
    """The units that one oracle solves in one call.

    Attributes:
        job: The oracle, and the units as it receives them.
        unit_indices: The units' indices in their evaluator.
        port_count: The largest port count of the units, with all their draws.
        price_transform: Accounts for the draws that the job's units lack.
        conversion: Converts to and from the units of measure of the job's units.
    """

    job: Job
    unit_indices: Indices
    port_count: int
    price_transform: PriceTransform | None
    conversion: QueryConversion | None = None

    @classmethod
    def from_job(
        cls,
        job: Job,
        units: Sequence[Unit],
        unit_indices: Indices,
        scalings: Sequence[Scaling] = (),
    ) -> Batch:
        """Return the batch of a job, given its units with all their draws.

        `scalings` convert each of `units` to the units of measure of the queries.
        """
        is_unreduced = all(
            unit is reduced_unit for unit, reduced_unit in zip(units, job.units, strict=True)
        )
        transform = None if is_unreduced else PriceTransform(units, job.units, job.horizon)
        is_converted = any(scaling is not IDENTITY for scaling in scalings)
        conversion = QueryConversion(units, scalings) if is_converted else None
        return cls(job, unit_indices, port_count(units), transform, conversion)

    def slice_query(self, query: Query) -> Query:
        """Return the part of `query` for this batch. It is a copy, which the oracle may modify."""
        index = (self.unit_indices, slice(self.port_count))
        sliced = evolve(
            query,
            prices=query.prices[index],
            starts=query.starts and [query.starts[unit] for unit in self.unit_indices],
            pull=query.pull and Pull(query.pull.kinks[index], query.pull.weights[index]),
            relaxed=query.relaxed and get_capabilities(self.job.oracle).relaxation,
            notes=query.notes and [query.notes[unit] for unit in self.unit_indices],
        )
        if self.conversion is not None:
            sliced = self.conversion.unscale_query(sliced)
        return self.price_transform.transform_query(sliced) if self.price_transform else sliced

    def validate_answers(self, answers: Answers) -> Answers:
        """Check the oracle's output, and convert it to that of the unreduced, scaled units."""
        self._check_shapes(answers)
        if self.price_transform is not None:
            outputs = self.price_transform.restore_outputs(np.asarray(answers.outputs, float))
            answers = evolve(answers, outputs=outputs)
        return answers if self.conversion is None else self.conversion.scale_answers(answers)

    def _check_shapes(self, answers: Answers) -> None:
        """Raise `PluginError` if the answers have a wrong shape, or hold NaN."""
        unit_count = len(self.unit_indices)
        output_shape = (
            unit_count,
            self.price_transform.port_count if self.price_transform else self.port_count,
            self.job.horizon.periods,
        )
        shapes = {"outputs": output_shape, "costs": (unit_count,), "bounds": (unit_count,)}
        if not isinstance(answers, Answers):
            raise self.make_error(f"returned {type(answers).__name__}; expected Answers")
        for name, shape in shapes.items():
            values = np.asarray(getattr(answers, name), float)
            if values.shape != shape:
                raise self.make_error(f"returned {name} of shape {values.shape}; expected {shape}")
            is_valid = values < np.inf if name == "bounds" else np.isfinite(values)
            if not is_valid.all():
                unit = self.job.units[int(np.argwhere(~is_valid)[0, 0])]
                raise self.make_error(f'returned NaN or infinity in {name} for unit "{unit.name}"')
        if len(answers.commitments) != unit_count:
            raise self.make_error(
                f"returned {len(answers.commitments)} commitments; expected {unit_count}"
            )
        for name, entries in (("fractional", answers.fractional), ("notes", answers.notes)):
            if entries is not None and len(entries) != unit_count:
                raise self.make_error(
                    f"returned {name} for {len(entries)} units; expected {unit_count}"
                )

    def get_seams(self, answers: Answers) -> Seams | None:
        """Return the seams of `answers`, or None unless the oracle declares `splicing`."""
        if not get_capabilities(self.job.oracle).splicing or answers.seams is None:
            return None
        seams = answers.seams
        shape = (len(self.unit_indices), *get_seam_shape(self.job.units, self.job.horizon))
        arrays = (seams.states, seams.costs) if isinstance(seams, Seams) else (None,)
        if not all(isinstance(array, np.ndarray) and array.shape == shape for array in arrays):
            raise self.make_error(f"returned invalid seams; expected Seams of shape {shape}")
        return seams if self.conversion is None else self.conversion.scale_seams(seams)

    def make_error(self, message: str) -> PluginError:
        """Return an error that names the oracle."""
        return PluginError(f"{label_part('oracle', self.job.oracle)} {message}")


class SubproblemEvaluator:
    """Solves the subproblems of a subset of the units, whichever oracles they have.

    Attributes:
        units: The units.
        horizon: The periods.
        ports: The series index of each unit's ports, or -1, of shape (units, ports).
        seconds: Time spent in the oracles so far.
    """

    def __init__(
        self,
        units: Sequence[Unit],
        horizon: Horizon,
        ports: Indices,
        local_batches: Sequence[tuple[Batch, Subproblems]],
        remote_batches: Mapping[int, Batch],
        worker_pool: Workforce | None,
        thread_count: int,
    ) -> None:
        """`remote_batches` holds the single-unit batches, by job index in `worker_pool`."""
        self.units = units
        self.horizon = horizon
        self.ports = ports
        self._local_batches = local_batches
        self._remote_batches = remote_batches
        self._worker_pool = worker_pool
        # The size of a unit's data estimates its solve time until its integer count is known.
        self._job_sizes = {job: len(repr(batch.job.units)) for job, batch in remote_batches.items()}
        self._thread_count = thread_count
        self._seam_shape = get_seam_shape(units, horizon)
        self.seconds = 0.0

    def evaluate_all(self, query: Query) -> Answers:
        """Solve all subproblems, and validate the output."""
        start_time = time.perf_counter()
        try:
            return self._merge_answers(query, self._solve_batches(query))
        finally:
            self.seconds += time.perf_counter() - start_time

    def evaluate_fast(self, query: Query) -> tuple[Indices, Answers]:
        """Return the indices of the units with fast oracles, and output that is zero elsewhere."""
        start_time = time.perf_counter()
        fast_batches = [
            pair for pair in self._local_batches if get_capabilities(pair[0].job.oracle).fast
        ]
        unit_indices = np.concatenate(
            [np.empty(0, np.intp), *(batch.unit_indices for batch, _ in fast_batches)]
        )
        try:
            return np.sort(unit_indices), self._merge_answers(
                query, self._solve_local(fast_batches, query)
            )
        finally:
            self.seconds += time.perf_counter() - start_time

    def compute_errors(self, values: Floats, answers: Answers) -> Floats:
        """Return each unit's gap in currency: its objective value in `values`, less its bound."""
        errors = values - answers.bounds
        magnitude = np.abs(values) + np.abs(answers.costs)
        mean_magnitude = magnitude.sum() / max(len(magnitude), 1)
        is_invalid = errors < -INVALID_BOUND_RELATIVE_TOLERANCE * (
            magnitude + mean_magnitude + 1e-3
        )
        for unit in is_invalid.nonzero()[0]:
            batches = [*self._remote_batches.values(), *(batch for batch, _ in self._local_batches)]
            batch = next(batch for batch in batches if unit in batch.unit_indices)
            raise batch.make_error(
                f'gave unit "{self.units[unit].name}" the bound {answers.bounds[unit]:.9g}, '
                f"above the value {values[unit]:.9g} of its own schedule"
            )
        return np.where(errors > ZERO_GAP_RELATIVE_TOLERANCE * magnitude, errors, 0.0)

    def _solve_local(
        self, local_batches: Sequence[tuple[Batch, Subproblems]], query: Query
    ) -> list[tuple[Batch, Answers]]:
        query = evolve(query, thread_count=self._thread_count)
        outputs_by_batch = []
        for batch, subproblems in local_batches:
            try:
                outputs_by_batch.append((batch, subproblems.answer(batch.slice_query(query))))
            except SteadypriceError, MemoryError:
                raise
            except Exception as error:
                raise batch.make_error(f"failed: {error!r}") from error
        return outputs_by_batch

    def _solve_batches(self, query: Query) -> list[tuple[Batch, Answers]]:
        outputs_by_batch = self._solve_local(self._local_batches, query)
        if self._worker_pool is not None and self._remote_batches:
            # The integer count estimates the solve time, and is the same in every run.
            order = sorted(self._remote_batches, key=lambda job: -self._job_sizes[job])
            answers = self._worker_pool.answer(
                {job: self._remote_batches[job].slice_query(query) for job in order}
            )
            outputs_by_batch += [
                (batch, answers[job]) for job, batch in self._remote_batches.items()
            ]
        return outputs_by_batch

    def _merge_answers(
        self, query: Query, outputs_by_batch: list[tuple[Batch, Answers]]
    ) -> Answers:
        outputs_by_batch = [
            (batch, batch.validate_answers(answers)) for batch, answers in outputs_by_batch
        ]
        for batch, answers in outputs_by_batch:
            if not query.relaxed and answers.fractional is not None and any(answers.fractional):
                raise batch.make_error(
                    "returned a fractional answer to a query that is not relaxed"
                )
        for job, (_, answers) in zip(
            self._remote_batches, outputs_by_batch[len(self._local_batches) :], strict=False
        ):
            self._job_sizes[job] = len(answers.commitments[0])
        shapes = [(len(batch.unit_indices), batch.port_count) for batch, _ in outputs_by_batch]
        if shapes == [query.prices.shape[:2]]:
            return _convert_to_arrays(*outputs_by_batch[0])
        outputs = np.zeros(query.prices.shape)
        costs, bounds = np.zeros((2, len(self.units)))
        commitments, notes = np.full((2, len(self.units)), None)
        fractional = np.zeros(len(self.units), bool)
        for batch, answers in outputs_by_batch:
            outputs[batch.unit_indices, : batch.port_count] = answers.outputs
            costs[batch.unit_indices] = answers.costs
            bounds[batch.unit_indices] = answers.bounds
            commitments[batch.unit_indices] = np.fromiter(answers.commitments, object)
            if answers.fractional is not None:
                fractional[batch.unit_indices] = answers.fractional
            if answers.notes is not None:
                notes[batch.unit_indices] = np.fromiter(answers.notes, object)
        seams = None
        for batch, answers in outputs_by_batch:
            batch_seams = batch.get_seams(answers)
            if batch_seams and batch_seams.states.shape[1:] == self._seam_shape:
                seams = seams or Seams(
                    *build_unspliceable_seams(costs, self._seam_shape).swapaxes(0, 1)
                )
                seams.states[batch.unit_indices] = batch_seams.states
                seams.costs[batch.unit_indices] = batch_seams.costs
        has_notes = any(answers.notes is not None for _, answers in outputs_by_batch)
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=bounds,
            commitments=commitments.tolist(),
            seams=seams,
            fractional=fractional,
            notes=notes.tolist() if has_notes else None,
        )


def _convert_to_arrays(batch: Batch, answers: Answers) -> Answers:
    """Return a batch's answers with arrays of floats, even if its oracle gave lists."""
    return Answers(
        outputs=np.asarray(answers.outputs, float),
        costs=np.asarray(answers.costs, float),
        bounds=np.asarray(answers.bounds, float),
        commitments=list(answers.commitments),
        seams=batch.get_seams(answers),
        fractional=None if answers.fractional is None else np.asarray(answers.fractional, bool),
        notes=None if answers.notes is None else list(answers.notes),
    )


def build_unspliceable_seams(costs: Floats, shape: tuple[int, ...]) -> Floats:
    """Return seams that allow no splice, of shape (units, 2, *shape): states, then costs."""
    seams = np.zeros((len(costs), 2, math.prod(shape)))
    seams[:, 0] = np.nan
    seams[:, 1, 0] = costs
    return seams.reshape(len(costs), 2, *shape)


def get_seam_shape(units: Sequence[Unit], horizon: Horizon) -> tuple[int, ...]:
    """Return the shape of one unit's `Seams` in a batch of `units`."""
    scenario_count = max(map(count_scenarios, units), default=1)
    return (scenario_count, horizon.periods) if scenario_count > 1 else (horizon.periods,)
