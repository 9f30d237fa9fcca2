"""The protocol of pricing rules, which compute prices for a cleared schedule.

A rule works on the scaled case. For a case of ordinary magnitude that is the user's own case, and
`price_factors` and `power_factor` are 1.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
from attrs import field, frozen

from steadyprice import recovery
from steadyprice.arrays import Commitment, Floats, Indices
from steadyprice.case import Case, Unit
from steadyprice.protocols.stabilizers import Penalties

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@frozen(kw_only=True, eq=False)
class RulePrices:
    """The output of a pricing rule.

    Attributes:
        prices: Currency per MWh, of shape (series, periods).
        flow_limit_keys: The keys of the flow limits of `case.grid` that have a shadow price, or
            any superset, in a problem with the case's flow limits. They save an LP in computing
            the network's lost opportunity cost. Omit them for prices from any other source.
        notes: Sentences that the table of rules shows beside these prices.
    """

    prices: Floats
    flow_limit_keys: Indices = field(factory=lambda: np.empty(0, np.intp))
    notes: tuple[str, ...] = ()


@frozen(kw_only=True, eq=False)
class MakeWholeIntervals:
    """The intervals over which losses are netted: each unit's horizon, days or runs.

    Attributes:
        unit_indices: The unit of each interval, as an index into `case.units`.
        energies: MWh supplied in each interval, of shape (series × periods, intervals).
        costs: The unit's cost in each interval, in currency.
    """

    unit_indices: Indices
    energies: csr_array
    costs: Floats

    def compute_losses(self, prices: Floats) -> Floats:
        """Return each interval's cost less its revenue, at `prices` of shape (series, periods)."""
        losses: Floats = self.costs - prices.ravel() @ self.energies
        return losses

    def compute_payments(self, prices: Floats) -> Floats:
        """Return each interval's make-whole payment at `prices`: its loss, or zero."""
        return np.maximum(self.compute_losses(prices), 0.0)


class DualSolveFunction(Protocol):
    """The core's bundle method, as a pricing rule calls it."""

    def __call__(
        self,
        *,
        units: Sequence[Unit] | None = None,
        penalties: Penalties = (),
        refine: bool = False,
    ) -> RulePrices:
        """Return the prices that maximize the dual function less `penalties`.

        With the case's own units, the solve reuses all cuts found so far. If it does
        not converge, the result has a note that says so.

        Args:
            units: Units that replace those of the case.
            penalties: Each penalty, with the index of its series or an array of indices.
            refine: With `units`, continue a converged solve toward a relative tolerance of 1e-9,
                for a limited number of iterations. This is for a nearly flat dual function.
        """


@frozen(kw_only=True, eq=False)
class PricingProblem:
    """The input of a pricing rule: a case, and a feasible schedule that serves its demand.

    Attributes:
        case: The scaled case.
        schedules: For each unit's name, its named series, such as `power` and `on`.
        flows: MW on each line and link, by name.
        outputs: For each of `case.units`, the MW supplied, of shape (ports, periods).
        costs: For each of `case.units`, the cost of its schedule, in currency.
        make_whole_intervals: The intervals for which make-whole payments are computed. In a
            window of a roll, they exclude the look-ahead.
        run_prices: The prices of the run, which are a good initial guess.
        solve_dual: Runs the bundle method, on this case or on one with other units.
        price_factors: Multiply prices by these, of shape (series, 1), to get the user's units.
        power_factor: Multiply MW by this to get the user's unit of power.
        deadline: The `time.time()` by which to return.
        workers: How many cores may be used.
    """

    case: Case
    schedules: Mapping[str, Mapping[str, Floats]]
    flows: Mapping[str, Floats]
    outputs: Sequence[Floats]
    costs: Floats
    make_whole_intervals: MakeWholeIntervals
    run_prices: RulePrices
    solve_dual: DualSolveFunction
    price_factors: Floats
    power_factor: float
    deadline: float
    workers: int
    _get_market: Callable[[], recovery.PooledMarket]
    _get_commitments: Callable[[], Sequence[Commitment]]

    @cached_property
    def market(self) -> recovery.PooledMarket:
        """The MILP of the case in PTDF form. Its first parts are those of `case.units`."""
        return self._get_market()

    @cached_property
    def commitments(self) -> Sequence[Commitment]:
        """For each of `case.units`, the values of its formulation's integer variables."""
        return self._get_commitments()

    @cached_property
    def dispatch(self) -> recovery.Dispatch | None:
        """The economic dispatch of `commitments`, or None after a solver failure or a timeout."""
        guess = self.run_prices
        return self.market.dispatch(
            self.commitments, guess.prices, deadline=self.deadline, limits=guess.flow_limit_keys
        )


class PricingRule(Protocol):
    """Computes prices for a cleared schedule. The core then settles the schedule at them."""

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Return the rule's prices.

        Raises:
            TimeoutError: The deadline has passed.
            SteadypriceError: The rule has no prices for this schedule. The result records the
                message, and the other rules still run.
        """


@runtime_checkable
class CaseValidator(Protocol):
    """A pricing rule that can reject a case before it is solved."""

    def validate_case(self, case: Case) -> None:
        """Raise `InputError` if the rule or its options do not fit the user's unscaled `case`."""
