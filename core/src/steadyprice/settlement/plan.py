"""The settings of a settlement that a roll, a sweep or a two-stage run adds."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from attrs import frozen

from steadyprice import results
from steadyprice.arrays import Floats
from steadyprice.case import Case, Span
from steadyprice.protocols import PricingRule

if TYPE_CHECKING:
    from steadyprice.recovery.market import PooledMarket
    from steadyprice.settlement.audit import ScheduleAudit

type RuleSelector = Callable[
    [Callable[[PricingRule], results.RuleSettlement]], Sequence[PricingRule]
]
"""Returns the rules of a result. Its argument settles the schedule under one rule, with a cache."""

type TerminalCosts = Callable[[Case, Mapping[str, Mapping[str, Floats]]], Mapping[str, float]]


@frozen(kw_only=True)
class SettlementPlan:
    """How a run differs from a plain `solve` in settling its schedule.

    Attributes:
        binding_span: For one window of a roll, its binding periods. Rules then count only their
            make-whole payments, and `Settlement` gets no alternative prices.
        compute_terminal_costs: For such a window, returns the part of each unit's cost that stands
            for later periods, given the scaled case and its schedules. It is no loss to make whole.
        select_rules: Replaces the pipeline's rules once the schedule is known.
        only_requested_rules: Whether `Settlement` gets alternative prices only from those rules.
        allows_shifts: Whether the recovery may solve the stabilized problem too.
        audit: The audit of the schedule that the recovery will return, if that is known.
        market: The formulation of the scaled case, if it exists already.
    """

    binding_span: Span | None = None
    compute_terminal_costs: TerminalCosts | None = None
    select_rules: RuleSelector | None = None
    only_requested_rules: bool = False
    allows_shifts: bool = True
    audit: ScheduleAudit | None = None
    market: PooledMarket | None = None
