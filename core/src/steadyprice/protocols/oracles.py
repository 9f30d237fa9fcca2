"""The oracle protocol, with its input (`Query`) and its output (`Answers`).

The first axis of every array indexes the units of a batch. The axis `ports` follows `Unit.ports`,
padded with zeros to the largest port count in the batch.
"""

import math
from collections.abc import Sequence
from typing import Literal, Protocol

import numpy as np
from attrs import Factory, field, frozen
from attrs.validators import in_

from steadyprice.arrays import Commitment, Floats, Mask
from steadyprice.case import Horizon, Unit
from steadyprice.errors import PluginError
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import add_proximal_term


@frozen(eq=False)
class Pull:
    """A piecewise-linear proximal term on each unit's energy output, used in primal recovery.

    An output p, zero when off, costs `Σₖ weights[..., k] * |p − kinks[..., k]|` in currency.

    Attributes:
        kinks: Breakpoints in MW, of shape (units, ports, periods, kinks), ascending along the last
            axis.
        weights: Currency per MW, of the same shape. Nonnegative, and zero on reserve ports. An
            oracle may ignore the weights on fuel and emission ports; its bound stays valid.
    """

    kinks: Floats
    weights: Floats

    def charge(self, outputs: Floats) -> Floats:
        """Return each unit's proximal cost for `outputs` in MW, shaped (units, ports, periods)."""
        charges: Floats = (self.weights * abs(outputs[..., None] - self.kinks)).sum(axis=(1, 2, 3))
        return charges

    def apply(self, formulation: Formulation, unit: int) -> Formulation:
        """Return `formulation` with the proximal term of the batch's unit at index `unit` added.

        The original variables stay first and in order. All added variables are continuous.
        """
        unit_port_count = formulation.outputs.shape[0] // self.kinks.shape[2]
        index = unit, slice(unit_port_count)
        return add_proximal_term(formulation, self.kinks[index], self.weights[index])


@frozen(kw_only=True, eq=False)
class Query:
    """The oracle input: prices for a batch of units, and the accuracy that is required.

    Each unit minimizes the subproblem objective `cost − hours * Σ prices * outputs`, plus `pull`.

    Attributes:
        prices: Currency per MWh, of shape (units, ports, periods). Prices of reserves, and of fuel
            or emissions by curve or by start, are nonnegative.
        slack: The absolute optimality gap allowed for each unit, in currency. Zero requests the
            best accuracy within the oracle's own limits, and infinity any feasible schedule.
        starts: MIP starts: for each unit, the best known commitment at these prices, or None.
        pull: A proximal term, used in primal recovery.
        deadline: The `time.time()` by which to return, with whatever gap remains.
        relaxed: Whether the oracle may solve each unit's relaxation. It is True only for an oracle
            that declares `OracleCapabilities.relaxation`.
        notes: Warm-start state: for each unit, its entry of the previous `Answers.notes`, or None.
        thread_count: How many threads the oracle may use.
    """

    prices: Floats
    slack: float = 0.0
    starts: Sequence[Commitment | None] | None = None
    pull: Pull | None = None
    deadline: float = math.inf
    relaxed: bool = False
    notes: Sequence[object] | None = None
    thread_count: int = 1


@frozen(eq=False)
class Seams:
    """Per-period states and costs, at which two schedules of a unit can be spliced.

    If two schedules have the same state in a period, then the first up to that period followed by
    the second must be feasible. The spliced schedule takes outputs, costs and commitment period by
    period, so the commitment must consist of vectors with one entry for each period.

    For a `ScenarioUnit` with several copies, the shape is (units, scenarios, periods). A scenario
    may then be spliced on its own, as long as that leaves a shared commitment unchanged.

    Attributes:
        states: Of shape (units, periods). NaN equals no state.
        costs: Each schedule's cost by period, in currency, of the same shape.
    """

    states: Floats
    costs: Floats


@frozen(kw_only=True, eq=False)
class Answers:
    """The oracle output: a feasible schedule and a proven lower bound for each unit of a batch.

    Attributes:
        outputs: MW, of shape (units, ports, periods).
        costs: Each schedule's production cost in currency, without revenue or proximal term.
        bounds: A proven lower bound on each subproblem's optimum. Minus infinity is allowed.
        commitments: Each schedule's values for the integer variables of the unit's formulation.
        seams: Used only if the oracle declares `OracleCapabilities.splicing`.
        fractional: For a relaxed query, which solutions are feasible only in the relaxation. Their
            commitments are ignored.
        notes: Opaque warm-start state for each unit's next query, such as a simplex basis. It must
            be picklable, and it survives the loss of a worker.
        deferred: Which units the next oracle that accepts them should solve too, if the oracle
            declares `OracleCapabilities.deferral`. Such a unit has an infinite cost if it has no
            schedule yet.
    """

    outputs: Floats
    costs: Floats
    bounds: Floats
    commitments: Sequence[Commitment]
    seams: Seams | None = None
    fractional: Mask | None = None
    notes: Sequence[object] | None = None
    deferred: Mask | None = None


def values_of(outputs: Floats, costs: Floats, query: Query, horizon: Horizon) -> Floats:
    """Return each subproblem's objective value. An exact oracle's bounds equal these values.

    Args:
        outputs: MW, of shape (units, ports, periods).
        costs: Each schedule's production cost, in currency.
        query: The prices, and the proximal term if there is one.
        horizon: Gives the period length.
    """
    values: Floats = costs - horizon.hours * np.einsum("upt,upt->u", query.prices, outputs)
    return values if query.pull is None else values + query.pull.charge(outputs)


def port_count(units: Sequence[Unit]) -> int:
    """Return the length of the axis `ports` for a batch."""
    return max((len(unit.ports) for unit in units), default=1)


@frozen(kw_only=True)
class OracleCapabilities:
    """What an oracle supports beyond the `Oracle` protocol.

    An oracle declares it in an attribute `capabilities`, which subclasses inherit. An oracle
    without that attribute has the defaults. A subclass that changes which schedules are feasible
    must withdraw what no longer holds, as in `evolve(Base.capabilities, splicing=False)`;
    `steadyprice.testing.check_oracle` tests every declared capability that a bound depends on.

    Attributes:
        fast: It is exact, and solves all its units in less time than one master problem takes. The
            bundle method then adds a line search, and prunes inactive cuts early.
        adaptive_accuracy: Its effort depends on `Query.slack` and `Query.starts`. The bundle method
            then sends MIP starts, and stops once the predicted decrease is within the oracle error.
            The default is `not fast`.
        relaxation: It solves a relaxation much faster when `Query.relaxed` is set. The relaxation
            must be the same in every query, and its optimum a valid bound. A solve then requests
            feasible schedules only near the dual optimum.
        splicing: Its `Answers.seams` are valid, so the master problem may splice schedules.
        draws: Which fuel use and emissions (`Draw`) it prices itself: `none`, `curved` for those
            by curve or by start, or `all`. The core substitutes the other proportional ones into
            the energy price, and never passes a unit with a draw that would be lost.
        extensions: The `Unit.extensions` that it models, such as `{"reserves"}`, or `all`. It never
            receives a unit that has any other.
        deferral: It may pass units on by `Answers.deferred`, and must then be `vectorized`. The
            next oracle starts from its schedule, in the main process, and the better schedule and
            the higher bound of the two count.
    """

    fast: bool = False
    adaptive_accuracy: bool = Factory(lambda self: not self.fast, takes_self=True)
    relaxation: bool = False
    splicing: bool = False
    draws: Literal["none", "curved", "all"] = field(
        default="none", validator=in_(("none", "curved", "all"))
    )
    extensions: frozenset[str] | set[str] | Literal["all"] = frozenset()
    deferral: bool = False


class Subproblems(Protocol):
    """The subproblems of a batch of units, prepared for repeated solves."""

    def answer(self, query: Query) -> Answers:
        """Return a feasible schedule and a proven bound for each unit.

        Raises:
            InfeasibleError: A unit has no feasible schedule. The message names it.
        """


class Oracle(Protocol):
    """Solves the units' subproblems: each unit's most profitable schedule at given prices.

    Each unit goes to the first oracle of the pipeline that accepts it. An oracle may also have an
    attribute `capabilities`, of type `OracleCapabilities`. If those depend on the unit, its method
    `select_method(unit)` returns itself, or the oracle that solves an accepted unit in its name.
    """

    @property
    def vectorized(self) -> bool:
        """True to receive many units as one batch, in the main process.

        False to receive one unit in each batch, on whichever worker the executor chooses. The
        output must then depend on the query alone, so that it is the same on every worker.
        """

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Return whether this oracle can solve `unit` with all of its constraints."""

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> Subproblems:
        """Build whatever is reused from one query to the next.

        `units` may be any subset of those accepted: pricing solves one of several identical units.
        """


_DEFAULT_CAPABILITIES = OracleCapabilities()


def get_capabilities(oracle: Oracle) -> OracleCapabilities:
    """Return the capabilities that `oracle` declares or inherits, or else the defaults."""
    capabilities = getattr(oracle, "capabilities", _DEFAULT_CAPABILITIES)
    if not isinstance(capabilities, OracleCapabilities):
        raise PluginError(
            f"{type(oracle).__name__}.capabilities is {capabilities!r}; expected OracleCapabilities"
        )
    return capabilities


def select_method(oracle: Oracle, unit: Unit) -> Oracle:
    """Return the oracle that solves `unit` in the name of `oracle`, which is usually itself."""
    return oracle.select_method(unit) if hasattr(oracle, "select_method") else oracle


def supports_unit(oracle: Oracle, unit: Unit, horizon: Horizon) -> bool:
    """Return whether `oracle` declares every extension of `unit`, and accepts it."""
    if required := unit.extensions():
        declared = get_capabilities(oracle).extensions
        if declared != "all" and not set(required) <= declared:
            return False
    return oracle.accepts(unit, horizon)
