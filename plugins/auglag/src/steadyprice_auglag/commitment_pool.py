"""Oracle calls, and the pool of commitments that they have returned."""

import time
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from attrs import evolve

from steadyprice.protocols import Answers, Commitment, Floats, Indices, Query, RecoveryProblem

QUERY_TIME_LIMIT_SECONDS = 2.0
"""The time limit of one oracle call."""

SLOW_QUERY_SECONDS = 0.5
THROTTLED_QUERY_COUNT = 20
"""After a call that took over `SLOW_QUERY_SECONDS`, this many calls get no time to search."""


class Flips(NamedTuple):
    """The cheapest known way to change each integer variable of the market.

    Attributes:
        regrets: The least regret of a commitment that changes it, or infinity.
        starts: The first of the consecutive variables that this commitment changes with it.
        stops: The index after the last of them.
    """

    regrets: Floats
    starts: Indices
    stops: Indices


class CommitmentPool:
    """Calls the oracles, and records the regret of every commitment that they return.

    The *regret* of a commitment is its lost opportunity cost: the subproblem value of its best
    known schedule minus the subproblem's optimum, at the problem's prices. The regrets of a
    schedule's units make up most of its duality gap.

    Once the inexactly solved units have their commitments, calling their oracles would take most
    of the time and change little. So a call may *skip* all but the fast oracles, if the case has
    both kinds. A skipped unit is answered with its start, at an infinite cost. Units without
    integer variables have no commitment to find, so any call may skip them.

    Attributes:
        has_inexact_units: Whether the pricing left an oracle error.
        is_continuous: Whether each unit has no integer variables.
        capacities: The largest output of each unit in any answer, in MW.
    """

    def __init__(self, problem: RecoveryProblem) -> None:
        self._problem = problem
        self._period_prices = problem.case.horizon.hours * problem.pay(problem.prices)
        self._regrets: list[dict[bytes, float]] = [{} for _ in problem.units]
        oracle_errors = problem.values - problem.bounds
        self._allowed_gap = float(oracle_errors[np.isfinite(oracle_errors)].max(initial=0.0))
        self._throttled_count = 0
        self.has_inexact_units = bool((oracle_errors > 0).any())
        self._fast_oracles = problem.call_fast_oracles
        self._has_slow_integer_units = False
        self.capacities = np.zeros(len(problem.units))
        mixture = problem.mixture
        self.is_continuous = np.zeros(len(problem.units), bool)
        self.is_continuous[mixture.units] = [not len(values) for values in mixture.commitments]
        self._record_schedules(mixture.units, mixture.outputs, mixture.costs, mixture.commitments)

    def query_throttled(self, query: Query) -> Answers:
        """Call the oracles, without time to search if a recent call was slow. It may skip."""
        if self._throttled_count:
            self._throttled_count -= 1
            return self.query_without_search(query)
        start_time = time.time()
        answers = self.query_with_search(query, may_skip=True)
        if time.time() - start_time > SLOW_QUERY_SECONDS:
            self._throttled_count = THROTTLED_QUERY_COUNT
        return answers

    def query_without_search(self, query: Query) -> Answers:
        """Call the oracles with an expired deadline. It may skip.

        A MILP oracle then only dispatches its start. A fast oracle answers as usual.
        """
        return self._call_oracles(query, self._allowed_gap, 0.0, may_skip=True)

    def query_with_search(self, query: Query, *, may_skip: bool = False) -> Answers:
        """Call the oracles, with time to reach the accuracy of the pricing."""
        deadline = time.time() + QUERY_TIME_LIMIT_SECONDS
        return self._call_oracles(query, self._allowed_gap, deadline, may_skip=may_skip)

    def query_accurately(self, query: Query, deadline: float) -> Answers:
        """Call all oracles with a fifth of the pricing's gap, and time until `deadline`."""
        return self._call_oracles(query, self._allowed_gap / 5, deadline, may_skip=False)

    def get_regrets(self, commitments: Sequence[Commitment]) -> Floats:
        """Return the regret of each unit's commitment, or zero if no oracle has proposed it."""
        pairs = zip(commitments, self._regrets, strict=True)
        return np.array(
            [
                unit_regrets.get(commitment.astype(np.int32).tobytes(), 0.0)
                for commitment, unit_regrets in pairs
            ]
        )

    def find_flips(self, commitments: Sequence[Commitment]) -> Flips:
        """Return, for each integer variable, the commitment of least regret that changes it."""
        flip_regrets = [np.empty(0)]
        changes = [np.empty((2, 0), np.intp)]
        offset = 0
        for current, regrets in zip(commitments, self._regrets, strict=True):
            count = len(current)
            if not count:
                continue
            is_changed = np.frombuffer(b"".join(regrets), np.int32).reshape(-1, count) != current
            candidates = np.where(is_changed, np.fromiter(regrets.values(), float)[:, None], np.inf)
            best = candidates.argmin(axis=0)
            indices = np.arange(count)
            starts = np.maximum.accumulate(np.where(is_changed, 0, indices + 1), axis=1)
            stops = np.minimum.accumulate(np.where(is_changed, count, indices)[:, ::-1], axis=1)
            starts = np.minimum(starts[best, indices], indices)
            stops = np.maximum(stops[best, count - 1 - indices], indices + 1)
            flip_regrets.append(candidates[best, indices])
            changes.append(offset + np.array([starts, stops]))
            offset += count
        return Flips(np.concatenate(flip_regrets), *np.hstack(changes))

    def _call_oracles(
        self, query: Query, allowed_gap: float, deadline: float, *, may_skip: bool
    ) -> Answers:
        problem = self._problem
        query = evolve(query, slack=allowed_gap, deadline=min(deadline, problem.deadline))
        may_skip = may_skip and self.has_inexact_units
        answers = self._call_fast_oracles(query, may_skip) or problem.ask(query)
        units = np.flatnonzero(np.isfinite(answers.costs))
        commitments = [answers.commitments[unit] for unit in units.tolist()]
        self._record_schedules(units, answers.outputs[units], answers.costs[units], commitments)
        return answers

    def _call_fast_oracles(self, query: Query, may_skip: bool) -> Answers | None:
        """Return None if that omits a unit with integer variables, unless the call `may_skip`."""
        if self._fast_oracles is None or (self._has_slow_integer_units and not may_skip):
            return None
        units, answers = self._fast_oracles(query)
        self._has_slow_integer_units = not np.delete(self.is_continuous, units).all()
        if self._has_slow_integer_units and not (may_skip and len(units)):
            return None
        assert query.starts is not None
        commitments = list(cast("Sequence[Commitment]", query.starts))
        for unit in units.tolist():
            commitments[unit] = answers.commitments[unit]
        costs = np.full(len(commitments), np.inf)
        costs[units] = answers.costs[units]
        return evolve(answers, costs=costs, commitments=commitments)

    def _record_schedules(
        self, units: Indices, outputs: Floats, costs: Floats, commitments: Sequence[Commitment]
    ) -> None:
        np.maximum.at(self.capacities, units, np.abs(outputs).max(axis=(1, 2)))
        values = costs - (self._period_prices[units] * outputs).sum(axis=(1, 2))
        regrets = np.maximum(values - self._problem.values[units], 0.0)
        for unit, commitment, regret in zip(units, commitments, regrets.tolist(), strict=True):
            unit_regrets = self._regrets[unit]
            key = commitment.astype(np.int32).tobytes()
            unit_regrets[key] = min(regret, unit_regrets.get(key, np.inf))
