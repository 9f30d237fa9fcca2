"""The method of multipliers, with block coordinate descent over units and continuous blocks."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from steadyprice.protocols import Answers, Commitment, Floats, Mask, Pull, Query, RecoveryProblem
from steadyprice_auglag.commitment_pool import CommitmentPool
from steadyprice_auglag.continuous import ContinuousBlock, DemandShifts
from steadyprice_auglag.lagrangian import Lagrangian
from steadyprice_auglag.scale import ProblemScale

KINK_OFFSETS = np.array([-0.4, -0.1, -0.01, 0.01, 0.1, 0.4])
"""The proximal term's breakpoints around a unit's current output, as fractions of its size."""

STEP_LENGTHS = np.array([1.0, 0.5, 0.25, 0.1, 0.03])
"""The step lengths tried towards an answer with an unchanged commitment."""

TRACKING_WEIGHT = 0.1
"""The cost of each MWh of deviation from the mixture, as a fraction of the typical price."""


MIN_MIXTURE_WEIGHT = 1e-6
"""A schedule with a smaller weight in the mixture is round-off from the master problem."""


INITIAL_PENALTY = 3.0
"""The initial ρ, in units of `ProblemScale.slope`."""

MULTIPLIER_STEP = 0.7
"""The damping of the multiplier update. With full steps, the commitments oscillate."""

RESERVE_BONUS = 1e-7
"""A fraction of the typical price, paid so that units report reserve even at a zero price."""


class Phase(NamedTuple):
    """Consecutive iterations of the method.

    Attributes:
        iteration_count: Their number.
        penalty_growth: The factor by which ρ grows in each.
        searches_all_units: Whether slow oracles search too. Otherwise they may be skipped.
    """

    iteration_count: int
    penalty_growth: float
    searches_all_units: bool = False


EXACT_PHASES = (Phase(30, 1.15),)
INEXACT_PHASES = (Phase(6, 1.3, searches_all_units=True), Phase(30, 1.15), Phase(12, 1.6))
"""Valleys settle first, and leave an error in most periods. The other units then cover it, up to a
ρ at which even a shortage of a few MW starts a unit."""


class UnitBlock:
    """One feasible schedule for each unit with integer variables. The others' entries are zero.

    Attributes:
        outputs: MW, of shape (units, ports, periods).
        costs: In currency. A convex combination of schedules has that combination of their costs.
        commitments: The values of each unit's integer variables.
    """

    def __init__(
        self, problem: RecoveryProblem, is_energy: Mask, is_continuous: Mask, proximal_weight: float
    ) -> None:
        """Start at the mixture, which `round_mixture` must then round to single commitments.

        Args:
            problem: The priced case.
            is_energy: Whether each series is an energy balance.
            is_continuous: Whether each unit has no integer variables.
            proximal_weight: The curvature of the proximal term around the mixture.
        """
        mixture = problem.mixture
        unit_count = len(problem.units)
        self._problem = problem
        self._proximal_weight = proximal_weight
        self._hours = problem.case.horizon.hours
        self._is_proximal = ((problem.ports >= 0) & is_energy[problem.ports])[..., None]
        self._is_proximal[is_continuous] = False
        self._is_continuous = is_continuous
        weights = mixture.weights * ~is_continuous[mixture.units]
        self.outputs = np.zeros((unit_count, *mixture.outputs.shape[1:]))
        np.add.at(self.outputs, mixture.units, weights[:, None, None] * mixture.outputs)
        self.costs = np.bincount(mixture.units, weights * mixture.costs, unit_count)
        self.commitments: list[Commitment] = [np.empty(0, np.int32)] * unit_count
        for index in np.flatnonzero(mixture.weights > MIN_MIXTURE_WEIGHT).tolist():
            self.commitments[mixture.units[index]] = mixture.commitments[index]
        self._is_inexact = np.zeros(unit_count, bool)
        self._mixed_outputs = self.outputs.copy()
        self._sizes = _estimate_sizes(problem)

    def compute_supply(self) -> Floats:
        """Return the MW that all units supply, of shape (series, periods)."""
        ports = self._problem.ports
        total = np.zeros(self._problem.prices.shape)
        np.add.at(total, ports[ports >= 0], self.outputs[ports >= 0])
        return total

    def compute_displaced_energy(self) -> float:
        """Return the MWh by which the supply at all buses differs from that of the mixture."""
        changes = self._is_proximal * (self.outputs - self._mixed_outputs)
        return self._hours * float(np.abs(changes.sum(axis=0)).sum())

    def track_mixture(self, call_oracles: Callable[[Query], Answers], price: float) -> None:
        """Give each inexactly solved unit a new schedule near its mixture.

        The schedules in a valley's mixture differ by more than thermal units could compensate.
        But a valley has so many feasible schedules that some are close to their average.
        """
        problem = self._problem
        self._is_inexact = is_inexact = (problem.values > problem.bounds) & ~self._is_continuous
        if not is_inexact.any():
            return
        weights = (
            self._hours * TRACKING_WEIGHT * price * (self._is_proximal & is_inexact[:, None, None])
        )
        pull = Pull(
            self._mixed_outputs[..., None],
            np.broadcast_to(weights, self._mixed_outputs.shape)[..., None],
        )
        answers = call_oracles(
            Query(prices=problem.pay(problem.prices), pull=pull, starts=self.commitments)
        )
        self.outputs[is_inexact] = answers.outputs[is_inexact]
        self.costs[is_inexact] = answers.costs[is_inexact]
        for unit in np.flatnonzero(is_inexact).tolist():
            self.commitments[unit] = answers.commitments[unit]

    def round_mixture(self, lagrangian: Lagrangian) -> None:
        """Give each unit its best commitment in the mixture, by three Gauss-Seidel sweeps."""
        mixture = self._problem.mixture
        groups: dict[int, dict[bytes, list[int]]] = defaultdict(lambda: defaultdict(list))
        for index in np.flatnonzero(mixture.weights > MIN_MIXTURE_WEIGHT).tolist():
            unit = int(mixture.units[index])
            groups[unit][mixture.commitments[index].tobytes()].append(index)
        fractional_units = [
            unit for unit, group in groups.items() if len(group) > 1 and not self._is_inexact[unit]
        ]
        for unit in 3 * sorted(fractional_units, key=lambda unit: -self._sizes[unit]):
            members = list(groups[unit].values())
            outputs, costs = (
                np.array([np.average(array[group], 0, mixture.weights[group]) for group in members])
                for array in (mixture.outputs, mixture.costs)
            )
            best = int(self._compute_gains(lagrangian, unit, outputs, costs).argmax())
            self._set_schedule(lagrangian, unit, outputs[best], costs[best])
            self.commitments[unit] = mixture.commitments[members[best][0]]

    def build_subproblem_terms(self, lagrangian: Lagrangian) -> tuple[Floats, Pull]:
        """Return the prices and proximal term with which each unit minimizes the Lagrangian.

        The proximal term is a piecewise-linear interpolation of `ρ (p − current)² / 2`.
        """
        prices = self._problem.pay(lagrangian.compute_prices())
        prices -= self._proximal_weight * self._is_proximal * (self.outputs - self._mixed_outputs)
        edges = np.concatenate([[-1.0], KINK_OFFSETS, [1.0]])
        kink_weights = np.diff(edges[:-1] + edges[1:]) / 4
        sizes = self._sizes[:, None, None, None]
        curvature = self._problem.pay(lagrangian.compute_curvatures()) + self._proximal_weight
        curvature = (self._hours * curvature * self._is_proximal)[..., None]
        kinks = self.outputs[..., None] + sizes * KINK_OFFSETS
        return prices, Pull(
            kinks, np.broadcast_to(curvature * sizes * kink_weights, kinks.shape).copy()
        )

    def accept_improvements(self, lagrangian: Lagrangian, answers: Answers) -> bool:
        """Accept the improving answers, best first, and return whether a commitment changed.

        Each unit sees the earlier units' changes, so identical units never all switch at once.
        """
        changes = answers.outputs - self.outputs
        revenues = (self._problem.pay(lagrangian.compute_prices()) * changes).sum(axis=(1, 2))
        profits = revenues - (answers.costs - self.costs) / self._hours
        sizes = np.abs(changes).sum(axis=(1, 2))
        sizes[self._is_continuous] = 0.0
        changed_units = np.flatnonzero((sizes > 1e-6 * self._sizes) & np.isfinite(answers.costs))
        has_switched = False
        for unit in changed_units[
            np.argsort(-profits[changed_units] / sizes[changed_units], kind="stable")
        ].tolist():
            is_switch = not np.array_equal(answers.commitments[unit], self.commitments[unit])
            steps = STEP_LENGTHS[:1] if is_switch else STEP_LENGTHS
            outputs = self.outputs[unit] + steps[:, None, None] * changes[unit]
            costs = self.costs[unit] + steps * (answers.costs[unit] - self.costs[unit])
            gains = self._compute_gains(lagrangian, unit, outputs, costs)
            if gains[best := int(gains.argmax())] > 0:
                self._set_schedule(lagrangian, unit, outputs[best], costs[best])
                self.commitments[unit] = answers.commitments[unit]
                has_switched |= is_switch
        return has_switched

    def _compute_gains(
        self, lagrangian: Lagrangian, unit: int, outputs: Floats, costs: Floats
    ) -> Floats:
        """Return the decrease of the Lagrangian for each of several schedules of `unit`."""
        rows = self._problem.ports[unit]
        changes = outputs - self.outputs[unit]
        gains = lagrangian.compute_decreases(rows[rows >= 0], changes[:, rows >= 0])
        if self._proximal_weight:
            midpoint_deviation = self.outputs[unit] + changes / 2 - self._mixed_outputs[unit]
            gains -= self._proximal_weight * (
                self._is_proximal[unit] * midpoint_deviation * changes
            ).sum(axis=(1, 2))
        return gains - (costs - float(self.costs[unit])) / self._hours

    def _set_schedule(
        self, lagrangian: Lagrangian, unit: int, outputs: Floats, cost: float
    ) -> None:
        rows = self._problem.ports[unit]
        lagrangian.add_supply(rows[rows >= 0], (outputs - self.outputs[unit])[rows >= 0])
        self.outputs[unit] = outputs
        self.costs[unit] = cost


def _estimate_sizes(problem: RecoveryProblem) -> Floats:
    """Return the MW over which each unit's output can range, roughly."""
    sizes = np.zeros(len(problem.units))
    np.maximum.at(sizes, problem.mixture.units, np.abs(problem.mixture.outputs).max(axis=(1, 2)))
    for index, unit in enumerate(problem.units):
        offers = unit.offers(problem.case.horizon) or ()
        offered_range = sum(max(np.max(offer.most), -np.min(offer.least)) for offer in offers)
        if np.isfinite(offered_range):
            sizes[index] = max(sizes[index], offered_range)
    return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)


class MethodOfMultipliers:
    """The state of one run of the method.

    Attributes:
        units: The current schedules.
    """

    def __init__(
        self,
        problem: RecoveryProblem,
        pool: CommitmentPool,
        shifts: DemandShifts,
        scale: ProblemScale,
        proximal_weight: float,
        deadline: float,
        step_deadline: float,
    ) -> None:
        """Start at the rounded mixture.

        The oracles have until `deadline`. The continuous block skips any step that would probably
        end after `step_deadline`.
        """
        self._problem = problem
        self._pool = pool
        self._shifts = shifts
        self._tolerance = 1e-6 * scale.power
        is_bus = np.array([balance.is_bus for balance in problem.case.balances])
        self.units = UnitBlock(problem, is_bus, pool.is_continuous, proximal_weight * scale.slope)
        self.units.track_mixture(partial(pool.query_accurately, deadline=deadline), scale.price)
        self._continuous_block = ContinuousBlock(problem, scale, step_deadline)
        net_demand = problem.case.demand - shifts.compute_total() - self.units.compute_supply()
        self._lagrangian = Lagrangian(problem, scale, net_demand, INITIAL_PENALTY * scale.slope)
        is_reserve = [[balance.is_reserve] for balance in problem.case.balances]
        self._reserve_bonus = problem.pay(np.where(is_reserve, RESERVE_BONUS * scale.price, 0.0))
        self._continuous_block.take_step(self._lagrangian)
        self.units.round_mixture(self._lagrangian)
        self._update_continuous_blocks()

    def run_iterations(self) -> Iterator[None]:
        """Yield before each iteration, until the method converges or its last phase ends."""
        for phase in INEXACT_PHASES if self._pool.has_inexact_units else EXACT_PHASES:
            for _ in range(phase.iteration_count):
                yield
                if not self._run_iteration(phase):
                    return

    def _run_iteration(self, phase: Phase) -> bool:
        """Update the units, δ and z, then u and ρ. Return False once the method has converged."""
        lagrangian = self._lagrangian
        units = self.units
        prices, pull = units.build_subproblem_terms(lagrangian)
        query = Query(
            prices=prices + self._reserve_bonus, pull=pull, starts=list(units.commitments)
        )
        if phase.searches_all_units:
            answers = self._pool.query_with_search(query)
        else:
            answers = self._pool.query_throttled(query)
        has_switched = units.accept_improvements(lagrangian, answers)
        self._update_continuous_blocks()
        lagrangian.update_multipliers(MULTIPLIER_STEP)
        lagrangian.penalty *= phase.penalty_growth
        return has_switched or lagrangian.compute_max_violation() > self._tolerance

    def _update_continuous_blocks(self) -> None:
        lagrangian = self._lagrangian
        lagrangian.congestion.add_violated_limits(lagrangian.net_demand, self._tolerance)
        self._shifts.take_step(lagrangian)
        self._continuous_block.take_step(lagrangian)
