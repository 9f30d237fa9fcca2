"""A batch of thermal units of a two-stage case, each with a copy in every scenario."""

import functools
from collections.abc import Sequence
from typing import cast

import numpy as np
from attrs import evolve

from steadyprice.case import Horizon, ScenarioUnit, ThermalUnit, Unit
from steadyprice.compiled import Kernels
from steadyprice.protocols import Answers, Floats, Pull, Query, Seams
from steadyprice_dp._kernels import records
from steadyprice_dp._kernels.two_stage.records import COPY_RANGE, SharedArrays
from steadyprice_dp._subproblems import ThermalSubproblems


@functools.cache
def load_kernels() -> Kernels:
    """Return the two-stage kernels, compiling them on the first run."""
    return Kernels("steadyprice_dp._kernels.two_stage", 'the oracle "dp" for scenarios')


class TwoStageSubproblems(ThermalSubproblems):
    """The subproblems of units with the same number of copies, as one batch of all copies."""

    def __init__(self, units: Sequence[ScenarioUnit], horizon: Horizon) -> None:
        copies = [copy for unit in units for copy in unit.copies]
        super().__init__(cast("list[ThermalUnit]", copies), horizon)
        self._scenario_units = units
        self._weights = np.array([unit.weights for unit in units])
        self._scenario_count = len(units[0].copies)
        is_shared = np.array([[unit.shares_commitment] for unit in units])
        first_copies = np.flatnonzero(~is_shared | (np.arange(self._scenario_count) == 0))
        self._copy_ranges = np.empty(len(first_copies), COPY_RANGE)
        self._copy_ranges["first"] = first_copies
        self._copy_ranges["end"] = np.append(first_copies[1:], len(copies))
        probabilities = self._weights / self._weights.sum(axis=1, keepdims=True)
        self._probabilities = np.where(is_shared, probabilities, 1.0).ravel()
        self._shared_units = self._tables.units[first_copies]
        shutdown_costs = self._probabilities * self._tables.units["shutdown_cost"]
        self._shared_units["shutdown_cost"] = np.add.reduceat(shutdown_costs, first_copies)

    def answer(self, query: Query) -> Answers:
        """Return each unit's optimal schedules, whose expected value is also its bound."""
        factors = 1 / self._weights.reshape(-1, 1, 1)
        pull = query.pull and Pull(
            self._split_copies(query.pull.kinks),
            self._split_copies(query.pull.weights) * factors[..., None],
        )
        prices = self._split_copies(query.prices) * factors
        answers = super().answer(evolve(query, prices=prices, pull=pull))
        assert answers.seams is not None
        shape = (*self._weights.shape, self._horizon.periods)
        outputs = answers.outputs.reshape(*shape[:2], -1, shape[2]).swapaxes(1, 2)
        commitments = zip(self._scenario_units, self._batch.on.reshape(shape), strict=True)
        return Answers(
            outputs=outputs.reshape(query.prices.shape),
            costs=np.vecdot(self._weights, answers.costs.reshape(shape[:2])),
            bounds=np.vecdot(self._weights, answers.bounds.reshape(shape[:2])),
            commitments=[
                (on[0] if unit.shares_commitment else on).flatten() for unit, on in commitments
            ],
            seams=Seams(
                answers.seams.states.reshape(shape),
                answers.seams.costs.reshape(shape) * self._weights[..., None],
            ),
        )

    def _split_copies(self, array: Floats) -> Floats:
        """Convert the axes (units, ports) to (copies, ports of one copy)."""
        by_scenario = array.reshape(len(array), -1, self._scenario_count, *array.shape[2:])
        return by_scenario.swapaxes(1, 2).reshape(self._weights.size, -1, *array.shape[2:])

    def _load_kernels(self) -> Kernels:
        return load_kernels()

    def _get_unit(self, index: int) -> Unit:
        return self._scenario_units[index // self._scenario_count]

    def _list_thread_arrays(self, kink_count: int, task: records.Records) -> list[np.ndarray]:
        period_count = self._horizon.periods
        units = self._shared_units
        category_counts = units["category_count"] + (period_count - 1) * units["category_stride"]
        shared = SharedArrays(
            copy_ranges=self._copy_ranges,
            units=units,
            weights=self._probabilities,
            categories=np.empty(category_counts.max(), records.STARTUP_CATEGORY),
            start_values=np.empty(period_count),
        )
        return [*self._allocate_workspace(kink_count, self._scenario_count + 1), task, *shared]
