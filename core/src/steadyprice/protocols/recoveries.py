"""The protocol of primal recovery, with its input and output."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from attrs import field, frozen

from steadyprice import recovery
from steadyprice.arrays import Commitment, Floats, Indices
from steadyprice.case import Case, Unit
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.protocols.oracles import Answers, Query
from steadyprice.protocols.stabilizers import Penalties


@frozen(kw_only=True, eq=False)
class Mixture:
    """The convexified schedule: the master problem's convex combination of schedules.

    Arrays have one entry for each schedule.

    Attributes:
        units: The schedule's unit, as an index into `RecoveryProblem.units`.
        weights: Its convex multiplier. Those of each unit add up to one.
        outputs: MW, of shape (schedules, ports, periods).
        costs: In currency.
        commitments: The values of the unit's integer variables.
    """

    units: Indices
    weights: Floats
    outputs: Floats
    costs: Floats
    commitments: Sequence[Commitment]


@frozen(kw_only=True, eq=False)
class RecoveryProblem:
    """The input of a primal recovery: a case and its dual solution.

    Attributes:
        case: The case.
        prices: Currency per MWh, of shape (series, periods).
        demand_shift: The δ that goes with the prices, in MW, of the same shape.
        penalties: Each penalty, with the row of its series, or the rows if it is joint.
        bound: A proven lower bound on the cost of serving the unshifted demand.
        stabilized_bound: A proven lower bound on the objective of the stabilized problem.
        units: The units that have an oracle: all but the `exact` ones.
        ports: The series row of each port of these units, or -1, of shape (units, ports).
        mixture: Their convexified schedules at the prices.
        values: For each of them, the subproblem objective of its best known schedule at the prices.
        bounds: For each of them, a proven lower bound on that objective.
        limits: The keys of the flow limits of `case.grid` that pricing generated.
        shadow_prices: Currency per MWh for the binding ones, by key.
        ask: Calls the pipeline's oracles with a query for all of `units`.
        call_fast_oracles: Passes such a query only to the oracles that declare `fast`. It returns
            the indices of their units, and answers that are valid only at those. It is None if the
            recovery receives the case in other units of measure than the oracles.
        deadline: The `time.time()` by which to return.
        workers: How many cores may be used.
    """

    case: Case
    prices: Floats
    demand_shift: Floats
    penalties: Penalties
    bound: float
    stabilized_bound: float
    units: tuple[Unit, ...]
    ports: Indices
    mixture: Mixture
    values: Floats
    bounds: Floats
    limits: Indices = NO_LIMIT_KEYS
    shadow_prices: Mapping[int, float] = field(factory=dict)
    ask: Callable[[Query], Answers]
    call_fast_oracles: Callable[[Query], tuple[Indices, Answers]] | None = None
    deadline: float
    workers: int

    @cached_property
    def market(self) -> recovery.Market:
        """The monolithic MILP, formulated on first use."""
        return recovery.Market.of(self.case)

    @cached_property
    def pooled(self) -> recovery.PooledMarket:
        """The MILP in PTDF form, with lazy flow limits, which suits networks of any size."""
        return recovery.PooledMarket.of(self.case)

    def pay(self, prices: Floats) -> Floats:
        """Gather `prices` of shape (series, periods) into the shape (units, ports, periods)."""
        return np.where(self.ports[..., None] >= 0, prices[self.ports], 0.0)


@frozen(kw_only=True, eq=False)
class Recovered:
    """The output of a primal recovery: a schedule, which the core then verifies and settles.

    Attributes:
        units: For each unit's name, the named series of its formulation.
        flows: MW on each line and link, by name.
        shifts: MW moved by each of the problem's penalties, or None to serve the demand.
        commitments: The integer variables of each of the problem's `units`. Without them they
            are inferred from the named series.
        interrupted: Whether a `KeyboardInterrupt` ended the search.
        stabilized: Beside a schedule that serves the demand, the solution of the stabilized
            problem, which has `shifts`. It becomes `Result.stabilized_schedule`.
    """

    units: Mapping[str, Mapping[str, Floats]]
    flows: Mapping[str, Floats]
    shifts: Sequence[Floats] | None
    commitments: Sequence[Commitment] | None = None
    interrupted: bool = False
    stabilized: Recovered | None = None


class PrimalRecovery(Protocol):
    """Finds a feasible schedule from the dual solution. It may also be `Comparing`."""

    def recover(self, problem: RecoveryProblem) -> Recovered:
        """Return the best schedule found, even if it violates a balance.

        The schedule should serve the demand. One with `shifts` is taken as the stabilized
        schedule, and `recover` is called again with a problem that has no penalties.

        Raises:
            TimeoutError: There is none by the problem's deadline. The run keeps its prices.
        """


@runtime_checkable
class Comparing(Protocol):
    """A recovery with an option `lp_prices`, for settling at the LP relaxation's prices too."""

    @property
    def lp_prices(self) -> bool | None:
        """True to compute those prices, False to skip them, and None to try within a timeout."""
