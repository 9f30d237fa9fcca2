"""Passing the units that an oracle defers to the next oracle that accepts them."""

import copy
import hashlib
import logging
from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve

from steadyprice.case import Horizon, Unit
from steadyprice.errors import SteadypriceError
from steadyprice.protocols import Answers, Oracle, Pull, Query, Seams, Subproblems, values_of
from steadyprice.protocols.oracles import get_capabilities

logger = logging.getLogger(__name__)


class DeferringSubproblems:
    """The subproblems of an oracle that declares `deferral`. Its answers defer no unit.

    Each deferred unit gets the better schedule and the higher bound of its two oracles.

    Args:
        subproblems: The first oracle's subproblems.
        units: Their units.
        horizon: The periods.
        later_oracles: Returns the oracles that accept the unit at an index, in order.
    """

    def __init__(
        self,
        subproblems: Subproblems,
        units: Sequence[Unit],
        horizon: Horizon,
        later_oracles: Callable[[int], Sequence[Oracle]],
    ) -> None:
        self._subproblems = subproblems
        self._units = units
        self._horizon = horizon
        self._list_later_oracles = later_oracles
        self._fallbacks: dict[int, tuple[Oracle, Subproblems] | None] = {}
        self._notes: dict[int, Sequence[object] | None] = {}

    def answer(self, query: Query) -> Answers:
        """Solve all subproblems, and then the deferred ones again."""
        answers = self._subproblems.answer(query)
        if answers.deferred is None or not any(answers.deferred):
            return answers
        outputs, costs, bounds = (
            np.array(array, float) for array in (answers.outputs, answers.costs, answers.bounds)
        )
        commitments = list(answers.commitments)
        fractional = np.zeros(len(costs), bool)
        if answers.fractional is not None:
            fractional[:] = answers.fractional
        seams = copy.deepcopy(answers.seams)
        values = values_of(outputs, costs, query, self._horizon)
        for index in np.flatnonzero(answers.deferred).tolist():
            has_schedule = costs[index] < np.inf
            if (fallback := self._get_fallback(index)) is None:
                if has_schedule:
                    continue
                raise SteadypriceError(
                    f'unit "{self._units[index].name}": its oracle found no schedule, and no other '
                    "oracle accepts it. Install steadyprice-scip, which solves any unit"
                )
            oracle, subproblems = fallback
            start = query.starts[index] if query.starts else None
            if has_schedule and not fractional[index]:
                start = commitments[index]
            ports = slice(index, index + 1), slice(len(self._units[index].ports))
            unit_query = evolve(
                query,
                prices=query.prices[ports].copy(),
                starts=[start],
                pull=query.pull and Pull(query.pull.kinks[ports], query.pull.weights[ports]),
                relaxed=query.relaxed and get_capabilities(oracle).relaxation,
                notes=self._notes.get(index),
            )
            second = subproblems.answer(unit_query)
            self._notes[index] = second.notes
            bounds[index] = max(bounds[index], second.bounds[0])
            value = values_of(second.outputs, second.costs, unit_query, self._horizon)[0]
            if value < values[index]:
                outputs[ports] = second.outputs
                costs[index] = second.costs[0]
                commitments[index] = second.commitments[0]
                fractional[index] = second.fractional is not None and second.fractional[0]
                if seams is not None:
                    _isolate_schedule(seams, index, second)
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=bounds,
            commitments=commitments,
            seams=seams,
            fractional=fractional,
            notes=answers.notes,
        )

    def _get_fallback(self, index: int) -> tuple[Oracle, Subproblems] | None:
        """Return the next oracle of the unit at `index` and its subproblem, built on first use."""
        if index not in self._fallbacks:
            self._fallbacks[index] = None
            if oracles := self._list_later_oracles(index):
                oracle, *others = oracles
                units = [self._units[index]]
                logger.debug('Unit "%s" is deferred to %s', units[0].name, type(oracle).__name__)
                subproblems = oracle.prepare(units, self._horizon)
                chain = DeferringSubproblems(subproblems, units, self._horizon, lambda _: others)
                self._fallbacks[index] = oracle, chain
        return self._fallbacks[index]


def _isolate_schedule(seams: Seams, index: int, answers: Answers) -> None:
    """Give unit `index` states that no schedule shares but the one in `answers`.

    NaN would say the same, but would keep the arc-flow model from splicing any other schedule.
    """
    schedule = np.concatenate([np.ravel(answers.outputs), answers.commitments[0], answers.costs])
    seams.states[index] = int.from_bytes(hashlib.blake2b(schedule, digest_size=6).digest())
    seams.costs[index] = answers.costs[0] / seams.costs[index].size
