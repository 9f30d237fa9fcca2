"""Greedy repair of commitments whose dispatch violates a balance or has expensive mismatch."""

import time
from collections.abc import Callable

import numpy as np
from attrs import frozen

from steadyprice.protocols import Answers, Commitment, Floats, Pull, Query, RecoveryProblem
from steadyprice_auglag.dispatch import Candidate
from steadyprice_auglag.scale import ProblemScale

PRICE_INCREMENTS = 0.02 * 3.0 ** np.arange(13)
"""The successive price increases in the short periods, as multiples of the typical price."""

CURTAILMENT_PENALTY = 0.3
"""The cost of reducing output in any other period, as a fraction of the price increase."""


@frozen(eq=False)
class Shortfall:
    """Supply that other commitments should provide.

    The dispatch's prices show which supply would help: they are very high wherever it can reach
    the shortfall through reserve, ramps, the network or a shift.

    Attributes:
        missing: MW in each period.
        direction: Those prices scaled to [−1, 1], and zero elsewhere, of shape (series, periods).
    """

    missing: Floats
    direction: Floats

    def add_margin(self, factor: float) -> Shortfall:
        """Return the shortfall with its MW multiplied by `factor`."""
        return Shortfall(factor * self.missing, self.direction)


class ViolationHistory:
    """The balances that were violated during a sequence of repairs, which prevents cycling.

    A unit may repair one period by moving its run away from another, and then move it back. So
    once a repaired balance is violated again, supply is sought in all previously short periods.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._was_violated, self._was_repaired = np.zeros((2, *shape), bool)
        self._directions = np.zeros(shape)

    def compute_shortfall(self, candidate: Candidate) -> Shortfall:
        """Record the infeasible `candidate`, and return its shortfall."""
        direction = candidate.prices / np.abs(candidate.prices).max()
        is_violated = candidate.imbalance != 0
        is_significant = np.abs(direction) > 0.02
        self._directions = np.where(is_significant, direction, self._directions)
        is_cycling = (is_violated & self._was_repaired).any()
        self._was_violated |= is_violated
        self._was_repaired |= self._was_violated & ~is_violated
        missing = np.abs(candidate.imbalance).sum(axis=0)
        return Shortfall(missing, self._directions if is_cycling else direction * is_significant)


def find_expensive_mismatch(
    candidate: Candidate, problem: RecoveryProblem, scale: ProblemScale
) -> Shortfall | None:
    """Return any mismatch whose marginal cost is far above the problem's prices."""
    high_prices = np.where(
        np.abs(candidate.prices) > np.abs(problem.prices) + scale.price, candidate.prices, 0.0
    )
    mismatch = np.sign(high_prices) * candidate.compute_mismatch()
    missing = np.where(mismatch > 1e-6 * scale.power, mismatch, 0.0).sum(axis=0)
    return Shortfall(missing, high_prices / np.abs(high_prices).max()) if missing.any() else None


@frozen(eq=False)
class _Move:
    """Another commitment for a unit, with its extra cost and the MW of each deficit it covers."""

    unit: int
    commitment: Commitment
    cost: float
    cover: Floats


def repair_commitments(
    problem: RecoveryProblem,
    candidate: Candidate,
    shortfall: Shortfall,
    call_oracles: Callable[[Query], Answers],
    scale: ProblemScale,
    deadline: float,
) -> list[Commitment] | None:
    """Return commitments that should cover `shortfall`, or None if no unit can help.

    The prices are raised until enough units switch, and the cheapest of these moves are taken.
    No oracle call but the first starts after `deadline`.
    """
    direction = problem.pay(shortfall.direction)
    missing = shortfall.missing
    periods = np.flatnonzero(missing)
    # Supply in a period without a deficit counts for the nearest period with one.
    nearest = np.abs(np.arange(len(missing))[:, None] - periods).argmin(axis=1)
    deficits = missing[periods]

    outputs, costs = candidate.compute_unit_schedules(problem)
    hours = problem.case.horizon.hours
    prices = problem.pay(problem.prices)
    is_energy = problem.pay(scale.is_energy[:, None].astype(float))
    penalty_weights = CURTAILMENT_PENALTY * is_energy * (direction == 0)
    # A unit without integer variables has no move, and is faster without a proximal term.
    penalty_weights[[not len(commitment) for commitment in candidate.commitments]] = 0.0
    moves: list[_Move] = []
    selected: list[_Move] = []
    for increment in scale.price * PRICE_INCREMENTS:
        # Half as a price and half as a kink, this penalizes less output and does not reward more.
        pull = Pull(outputs[..., None], (hours * increment * penalty_weights / 2)[..., None])
        raised_prices = prices + increment * (direction + penalty_weights / 2)
        answers = call_oracles(Query(prices=raised_prices, pull=pull, starts=candidate.commitments))
        changes = answers.outputs - outputs
        extra_costs = answers.costs - costs - hours * (prices * changes).sum(axis=(1, 2))
        # A large move also displaces other units, at an increasing marginal cost.
        extra_costs += hours * scale.slope * (is_energy * changes**2).sum(axis=(1, 2))
        contributions = (direction * changes).sum(axis=1)
        for unit in np.flatnonzero(contributions.sum(axis=1) > 1e-9 * scale.power).tolist():
            if not np.array_equal(answers.commitments[unit], candidate.commitments[unit]):
                cover = np.bincount(nearest, contributions[unit], len(periods)).astype(float)
                moves.append(
                    _Move(unit, answers.commitments[unit], float(extra_costs[unit]), cover)
                )
        # One increment more than necessary brings in smaller units, which may fit better.
        was_enough = _covers_deficits(selected, deficits)
        selected = _select_greedily(moves, deficits)
        if was_enough or time.time() >= deadline:
            break
    new_commitments = {move.unit: move.commitment for move in selected}
    return (
        [new_commitments.get(*pair) for pair in enumerate(candidate.commitments)]
        if new_commitments
        else None
    )


def _covers_deficits(moves: list[_Move], deficits: Floats) -> bool:
    return bool((sum(move.cover for move in moves) >= deficits).all())


def _select_greedily(moves: list[_Move], deficits: Floats) -> list[_Move]:
    """Take the move with the least cost per MW of remaining deficit, until none helps."""
    if not moves:
        return []
    covers = np.array([move.cover for move in moves])
    costs = np.array([move.cost for move in moves])
    units = np.array([move.unit for move in moves])
    is_available = np.ones(len(moves), bool)
    selected: list[_Move] = []
    while True:
        covered = is_available * (np.maximum(deficits, 0) - np.maximum(deficits - covers, 0)).sum(
            axis=1
        )
        candidates = np.flatnonzero(covered > 0)
        if not len(candidates):
            return selected
        best = candidates[(costs[candidates] / covered[candidates]).argmin()]
        selected.append(moves[best])
        deficits = deficits - covers[best]
        is_available &= units != units[best]
