"""The settlement of one schedule under each of several pricing rules."""

from collections.abc import Mapping

from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.results.schedule import Account


@frozen(kw_only=True, eq=False)
class RuleSettlement:
    """What is paid for the result's `schedule` at the prices of one rule. Amounts are in currency.

    If the rule gave no prices, `error` says why, and the other fields are None or empty.
    Otherwise `load_payment = generator_revenue + congestion_rent + coupling_rent`.

    Attributes:
        prices: Currency per MWh, by series.
        load_payment: What the served demand of all series pays, before make-whole payments.
        generator_revenue: What all units earn in all series, net of what they consume.
        congestion_rent: What the network collects.
        coupling_rent: What the other couplings, such as budgets, collect.
        make_whole: The total of the units' make-whole payments.
        lost_opportunity: The lost opportunity cost of the units, the network and the demand. This
            is `Settlement.uplift` at these prices. None if it is infinite, as at prices above a
            cap; a note then gives the cause.
        lost_opportunity_bound: A proven upper bound on it, or None. With exact oracles the two
            are equal.
        total_variation: The sum of all price jumps in the energy series.
        units: Each unit's account.
        notes: Remarks on the prices, such as that a penalty sets one of them.
        error: Why there are no prices.
    """

    prices: Mapping[str, Floats] | None = field(default=None, repr=False)
    load_payment: float | None = None
    generator_revenue: float | None = None
    congestion_rent: float | None = None
    coupling_rent: float | None = None
    make_whole: float | None = None
    lost_opportunity: float | None = None
    lost_opportunity_bound: float | None = None
    total_variation: float | None = None
    units: Mapping[str, Account] = field(factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    error: str | None = None

    def list_remarks(self) -> list[str]:
        """Return the notes, and the error if there is one."""
        return [*self.notes, *([f"no prices: {self.error}"] if self.error else [])]
