"""The base class of all units, and the types in its interface."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import ClassVar, Self

import attrs
import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Commitment, Floats, Mask
from steadyprice.case.fields import Place, label_field
from steadyprice.case.horizon import Horizon, Past, Profile, Span
from steadyprice.case.units.reserves import ReserveOffer
from steadyprice.case.verification import Audit
from steadyprice.formulation import Formulation


@frozen
class Offer:
    """A merit-order approximation of a unit, for the initial prices and a capacity check.

    Attributes:
        price: In currency/MWh. The unit tends to supply `most` above it, and `least` below it.
        least: A lower bound on the output of any feasible schedule, in MW.
        most: An upper bound on that output, in MW.
        start_cost: The cost of a cold start, if start-ups are the main intertemporal constraint.
            It improves the initial prices in peak periods.
    """

    price: Profile
    least: Profile
    most: Profile
    start_cost: float | None = None


@frozen(kw_only=True, eq=False)
class Change:
    """A marginal perturbation of the convex combination of a unit's schedules.

    An exact or linear unit has no such combination. Its perturbation is given as one schedule,
    with a weight of one and an empty commitment.

    Attributes:
        weights: The change in the weight of each schedule, of shape (schedules,).
        outputs: The outputs in MW, of shape (schedules, ports, periods).
        commitments: The values of the integer variables of each schedule.
        periods: A mask of the periods whose price is explained. There are several if a stabilizer
            or a budget gives them one price.
        explained_period: The index of the period for which the explanation was requested. The unit
            may supply the marginal MWh in other `periods` instead.
    """

    weights: Floats
    outputs: Floats
    commitments: Sequence[Commitment]
    periods: Mask
    explained_period: int | None = None

    def of(self, values: Floats | Sequence[Floats]) -> Floats:
        """Return the weighted sum of `values`, whose first axis runs over the schedules."""
        return np.tensordot(self.weights, np.asarray(values, float), 1)


@frozen(kw_only=True, eq=False)
class Reasons:
    """The marginal cost breakdown of a `Change`. The texts are inserted into a sentence.

    Attributes:
        action: A verb phrase that follows the unit's name.
        running: The change in each per-period cost component, in currency, of shape (periods,).
            Outside the explained periods, it is netted against the revenue there.
        lumps: The change in each cost component that belongs to no period, such as a start-up.
        other_costs: The name for the rest of the change in cost.
        tie: The intertemporal constraint that changes the unit's output in other periods too.
        action_has_periods: Whether `action` states its periods. If not, they are appended to it,
            unless the unit acts only in the explained period.
    """

    action: str = "supplies it"
    running: Mapping[str, Floats] = field(factory=dict)
    lumps: Mapping[str, float] = field(factory=dict)
    other_costs: str = "running cost"
    tie: str = "its output"
    action_has_periods: bool = False


@frozen(kw_only=True)
class Unit(ABC):
    """A market participant: one subproblem of the Lagrangian decomposition.

    A new kind of unit is a frozen attrs subclass with `ports` and `formulate`, which suffices for
    pricing, primal recovery and export. Register it as a `unit` component to use it in case files.

    Attributes:
        name: Unique within the case.
        carrier: The fuel or technology, by which reports group the dispatch. It is only a label.
        exact: Whether `offers` describe the unit exactly: it has one port, can supply any output
            within each offer's limits, and costs the offer's price per MWh. The master problem
            contains such a unit directly, so it needs no oracle.
    """

    name: str
    carrier: str | None = label_field()

    exact: ClassVar[bool] = False

    @property
    @abstractmethod
    def ports(self) -> tuple[str, ...]:
        """The names of the distinct series that the unit supplies, energy first."""

    @abstractmethod
    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the unit's feasible set and cost, with outputs in MW for each port and period."""

    def validate(self, place: Place) -> None:
        """Check the unit's data. `Case` calls this, and an override calls it first."""
        place.check_fields(self)

    def offers(self, horizon: Horizon) -> tuple[Offer, ...] | None:
        """Return offers that together cover the unit's energy output, or None if unknown."""
        return None

    def is_linear(self) -> bool:
        """Return whether the formulation is a small LP that the master problem may contain."""
        return False

    def likeness(self) -> Hashable:
        """Return a key that only identical units share, or None to prevent grouping.

        Identical units have the same ports, feasible set and cost. Pricing solves one subproblem
        for each key.
        """
        return None

    def optional_ports(self) -> tuple[str, ...]:
        """Return the ports that any schedule can set to zero with no other effect or cost."""
        return ()

    def reserve_offers(self) -> tuple[ReserveOffer, ...]:
        """Return the unit's reserve offers, whose directions the case checks."""
        return ()

    def extensions(self) -> tuple[str, ...]:
        """Name the optional fields in use, which an oracle must list in its capabilities."""
        return ()

    def audit(self, schedule: Mapping[str, Floats], horizon: Horizon) -> Audit | None:
        """Check feasibility and compute the cost, independently of the formulation.

        Returns:
            The audit, or None if the kind has no independent check.
        """
        return None

    def give_reasons(self, change: Change, horizon: Horizon) -> Reasons:
        """Return the marginal cost breakdown of a perturbation. By default, all is running cost."""
        return Reasons()

    def carry(self, span: Span, past: Past) -> Self | None:
        """Slice the unit to a rolling window, and set its initial state.

        A kind without state returns `span.cut(self)`.

        Args:
            span: The window. `self` covers the full horizon.
            past: The unit's schedule in all periods before the window.

        Returns:
            The unit over the window, or None if the kind does not support a rolling horizon.
        """
        return None

    def why_infeasible(self, horizon: Horizon) -> str | None:
        """Diagnose an empty feasible set: the period and the conflicting limits, or None."""
        return None


def has_audit(unit: Unit) -> bool:
    """Return whether the unit's kind implements `audit`. Otherwise its formulation verifies it."""
    return type(unit).audit is not Unit.audit


def count_scenarios(unit: Unit) -> int:
    """Return the number of copies in a `ScenarioUnit`, without importing that class, or else 1."""
    return getattr(unit, "_scenario_count", 1)


@functools.cache
def is_data_only_subclass(subclass: type, base: type) -> bool:
    """Return whether `subclass` overrides no method of `base` except `validate` and `carry`."""
    overridable = {"validate", "carry", *attrs.fields_dict(base)}
    members = (name for name in dir(base) if not name.startswith(("__", "_abc")))
    return all(
        getattr(subclass, name) == getattr(base, name)
        for name in members
        if name not in overridable
    )


def build_identity_key(unit: object, base: type) -> Hashable:
    """Return the `likeness` of an instance of `base`: its fields except the name and labels.

    Text fields that a subclass adds are ignored. Numeric ones are included, because the subclass
    may have its own oracle that reads them.
    """
    unit_type: type = type(unit)
    if unit_type is base:
        return base, _build_field_getter(base)(unit)
    if not is_data_only_subclass(unit_type, base):
        return None
    added_names = attrs.fields_dict(unit_type).keys() - {"name", *_list_identity_fields(base)}
    added_fields = ((name, getattr(unit, name)) for name in sorted(added_names))
    added_data = [
        (name, value) for name, value in added_fields if not isinstance(value, str | None)
    ]
    if not all(isinstance(value, int | float) for _, value in added_data):
        return None
    return base, _build_field_getter(base)(unit), *added_data


@functools.cache
def _build_field_getter(base: type) -> Callable[[object], Hashable]:
    return operator.attrgetter(*_list_identity_fields(base))


@functools.cache
def _list_identity_fields(base: type) -> tuple[str, ...]:
    fields = attrs.fields_dict(base).values()
    return tuple(f.name for f in fields if f.name != "name" and "label" not in f.metadata)
