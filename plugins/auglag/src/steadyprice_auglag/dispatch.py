"""Economic dispatch of candidate commitments, and the incumbent schedule."""

import math
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from steadyprice.formulation import Formulation, FormulationBuilder
from steadyprice.protocols import Commitment, Floats, Indices, Recovered, RecoveryProblem
from steadyprice.recovery import PooledMarket
from steadyprice_auglag.continuous import DemandShifts
from steadyprice_auglag.scale import ProblemScale

IMBALANCE_PRICE_FACTOR = 1e4
"""The penalty for violating a balance in a dispatch, as a multiple of the typical price."""

GRACE_SECONDS = 1.0
"""Time granted to a first or a last dispatch after the deadline. It suffices for a small case."""

IMBALANCE_TOL_MW = 1e-6
"""A smaller imbalance is within the LP solver's tolerance, and counts as zero."""


@frozen(eq=False)
class Candidate:
    """A candidate schedule: commitments with their optimal dispatch.

    Attributes:
        market: The market with the shifts, and with slack variables as its last part.
        commitments: For each of the problem's units.
        values: The market's variables.
        prices: The dispatch's marginal prices, of shape (series, periods).
        imbalance: MW by which supply falls short of each balance, of the same shape.
        objective: c(p) + V(z) + S*(δ), plus the penalty for imbalance.
        cost_scale: The amount to which relative gaps refer. It excludes the constant of a
            `FutureCost`, which no schedule can change.
    """

    market: PooledMarket
    commitments: Sequence[Commitment]
    values: Floats
    prices: Floats
    imbalance: Floats
    objective: float
    cost_scale: float

    @property
    def is_feasible(self) -> bool:
        """Whether all balances hold."""
        return not self.imbalance.any()

    @property
    def integers(self) -> Commitment:
        """The market's integer variables: all commitments concatenated."""
        return np.concatenate([np.empty(0, np.int32), *self.commitments])

    @cached_property
    def part_indices(self) -> Indices:
        """The part of the market that each variable belongs to."""
        parts = self.market.parts
        return np.repeat(np.arange(len(parts)), [part.size for part in parts])

    def compute_mismatch(self) -> Floats:
        """Return z in MW, of shape (series, periods)."""
        case = self.market.case
        values = np.zeros(len(self.values))
        columns = self.market.columns(len(case.units), len(case.balances))
        values[columns] = self.values[columns]
        supplied: Floats = self.market.suppliers.outputs @ values
        return supplied.reshape(self.prices.shape)

    def compute_unit_schedules(self, problem: RecoveryProblem) -> tuple[Floats, Floats]:
        """Return the outputs and costs of the problem's units, shaped like an oracle's answers."""
        parts = [part for part, unit in enumerate(problem.case.units) if not unit.exact]
        outputs = np.zeros((*problem.ports.shape, problem.case.horizon.periods))
        market = self.market
        values = self.values
        for unit_outputs, rows, part in zip(outputs, problem.ports, parts, strict=True):
            unit_outputs[rows >= 0] = market.supply(values, part)[rows[rows >= 0]]
        costs = [market.parts[part].cost_of(values[market.columns(part)]) for part in parts]
        return outputs, np.array(costs)


class Dispatcher:
    """Dispatches commitments, and keeps the incumbent.

    Attributes:
        best: The cheapest feasible candidate so far, or else the one with the lowest penalized
            cost.
        limit_keys: The keys of the flow limits that were binding in the pricing or any dispatch.
    """

    def __init__(
        self, problem: RecoveryProblem, shifts: DemandShifts, scale: ProblemScale, deadline: float
    ) -> None:
        """Once there is a feasible incumbent, no dispatch lasts long beyond `deadline`."""
        self._deadline = deadline
        self._problem = problem
        self._shifts = shifts
        self._imbalance = _formulate_imbalance(problem, scale)
        self._bound = problem.stabilized_bound if shifts.penalties else problem.bound
        self._pooled = problem.pooled
        self._market: PooledMarket | None = None
        couplings = self._pooled.parts[len(problem.case.units) + len(problem.case.balances) :]
        self._constant = sum(coupling.offset for coupling in couplings)
        self.best: Candidate | None = None
        self.limit_keys = problem.limits

    @property
    def gap(self) -> float:
        """The proven gap of the incumbent over its `cost_scale`; infinite unless it is feasible."""
        if self.best is None or not self.best.is_feasible:
            return math.inf
        return (self.best.objective - self._bound) / self.best.cost_scale

    def compute_cost_scale(self, objective: float) -> float:
        """Return the magnitude of `objective` without the couplings' constant costs."""
        return abs(objective - self._constant) or 1.0

    def dispatch_commitments(self, commitments: Sequence[Commitment]) -> Candidate | None:
        """Return the dispatched candidate, or None if the solver fails or time runs out."""
        problem = self._problem
        deadline = problem.deadline
        if self.best is None:
            deadline = max(deadline, time.time() + GRACE_SECONDS)
        elif self.best.is_feasible:
            deadline = min(deadline, self._deadline + GRACE_SECONDS)
        if self._market is None or not self._shifts.is_formulated:
            self._market = self._pooled.including([*self._shifts.formulate(), self._imbalance])
        market = self._market
        # Load shedding raises the same LMPs in every dispatch, so the incumbent's are the better
        # guess.
        price_guess = self.best.prices if self.best and problem.case.grid else problem.prices
        dispatch = market.dispatch(
            commitments, price_guess, deadline=deadline, limits=self.limit_keys
        )
        if dispatch is None:
            return None
        self.limit_keys = np.union1d(self.limit_keys, dispatch.limits)
        slack = market.supply(dispatch.values, len(market.parts) - 1)
        imbalance = np.where(np.abs(slack) > IMBALANCE_TOL_MW, slack, 0.0)
        candidate = Candidate(
            market,
            list(commitments),
            dispatch.values,
            dispatch.prices,
            imbalance,
            dispatch.objective,
            self.compute_cost_scale(dispatch.objective),
        )
        if self.best is None or _get_sort_key(candidate) < _get_sort_key(self.best):
            self.best = candidate
        return candidate

    def tighten_market(self) -> None:
        """Move the incumbent, and all later candidates, to the market with tight formulations."""
        incumbent = self.best
        if incumbent is None or self._pooled is not self._problem.pooled:
            return
        self._pooled = self._pooled.tighten_formulations()
        self._market = None
        self.best = self.dispatch_commitments(incumbent.commitments) or incumbent

    def build_recovered(self, candidate: Candidate, interrupted: bool) -> Recovered:
        """Convert `candidate` to the return type of a recovery."""
        rows = [row for row, _ in self._shifts.penalties]
        first_part = len(self._problem.pooled.parts)
        shifts = (
            candidate.market.supply(candidate.values, part)[row]
            for part, row in enumerate(rows, first_part)
        )
        return Recovered(
            units=candidate.market.schedules(candidate.values),
            flows=candidate.market.flows(candidate.values),
            shifts=[shift.copy() for shift in shifts] or None,
            commitments=candidate.commitments,
            interrupted=interrupted,
        )


def _get_sort_key(candidate: Candidate) -> tuple[bool, float]:
    return not candidate.is_feasible, candidate.objective


def _formulate_imbalance(problem: RecoveryProblem, scale: ProblemScale) -> Formulation:
    """Return balance slack variables that cost far more than any mismatch of the case."""
    builder = FormulationBuilder()
    horizon = problem.case.horizon
    mismatches = [balance.mismatch for balance in problem.case.balances]
    costs = [
        cost for mismatch in mismatches for sign in (1, -1) for _, cost in mismatch.bands(sign)
    ]
    max_cost = max(float(np.abs(cost).max()) for cost in [problem.prices, *costs])
    price = max(IMBALANCE_PRICE_FACTOR * scale.price, 10 * max_cost)
    slacks = []
    for _ in problem.case.series:
        shortage = builder.variables(horizon.periods)
        surplus = builder.variables(horizon.periods)
        builder.charge(horizon.hours * price * (shortage + surplus))
        slacks.append(shortage - surplus)
    return builder.build(slacks)
