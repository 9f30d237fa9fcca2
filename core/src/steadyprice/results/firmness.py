"""Records of the price sensitivity analysis: ranges, ties, explanations and ensembles."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats


def _replace_nan_lower_bounds(values: Floats) -> Floats:
    return np.where(np.isnan(values), -np.inf, values)


def _replace_nan_upper_bounds(values: Floats) -> Floats:
    return np.where(np.isnan(values), np.inf, values)


@frozen(eq=False)
class PriceRange:
    """For each period, an interval that is proven to contain every optimal price.

    An unbounded side of `low` or `high` is infinite, and `null` in JSON.
    """

    low: Floats = field(converter=_replace_nan_lower_bounds)
    high: Floats = field(converter=_replace_nan_upper_bounds)


@frozen(kw_only=True)
class Tie:
    """A non-unique price: any value from `low` to `high` is optimal, with the other prices fixed.

    Attributes:
        series: The name of the series. A bus represents its whole island.
        period: The period, counted from 1.
        low: The lowest such price, or None if no limit was found.
        high: The highest such price, or None if no limit was found.
    """

    series: str
    period: int
    low: float | None
    high: float | None


@frozen(kw_only=True)
class Setter:
    """A marginal unit or coupling: one whose supply changes when demand rises by one MWh.

    Attributes:
        name: The name of the unit or the coupling, or `shortage` or `surplus`.
        is_unit: Whether `name` is that of a unit.
        share: The change of its supply, in MWh per MWh of demand. It is negative for a reduction.
        action: A description of that change.
        alike: Other units that could make the same change at the same cost.
        periods: The periods in which its supply changes, counted from 1. A stabilizer or a budget
            can make them differ from the explained period. Empty in results of release 0.1.
        reservoir: For a valley, the reservoir of the plant or pump that contributes most.
    """

    name: str
    is_unit: bool
    share: float
    action: str
    alike: tuple[str, ...] = ()
    periods: tuple[int, ...] = ()
    reservoir: str | None = None


@frozen(kw_only=True)
class Part:
    """One additive component of a price.

    Attributes:
        kind: `cost` is a marginal unit's cost in this period; `periods` is its net cost in other
            periods; `series` is its cost or opportunity cost in another series; `limit` comes from
            the shadow price of a line or an interface; `coupling` comes from a link, a stabilizer
            or another coupling; `rest` is the remainder.
        cause: The cost, intertemporal constraint, series, limit or coupling behind the component.
        amount: The component in currency per MWh.
        setter: The name of the marginal unit to which it belongs, if any.
        periods: For the kind `periods`, the other periods, counted from 1.
    """

    kind: Literal["cost", "periods", "series", "limit", "coupling", "rest"]
    cause: str
    amount: float
    setter: str | None = None
    periods: tuple[int, ...] = ()


@frozen(kw_only=True)
class Explanation:
    """The marginal units and the cost components of one price.

    Attributes:
        series: The name of the series, or `system` for the demand-weighted mean over buses.
        period: The period, counted from 1.
        price: The explained price, in currency per MWh.
        setters: The marginal units, by descending share.
        parts: The components, which sum to `price`.
        is_last: True if supply cannot increase, so that the last MWh served is explained instead.
        shared_with: The other periods to which a stabilizer or a coupling ties the price.
        congestion: Each binding limit's contribution to this bus's difference from the system
            price.
        sentence: The explanation as text.
    """

    series: str
    period: int
    price: float
    setters: tuple[Setter, ...]
    parts: tuple[Part, ...]
    is_last: bool = False
    shared_with: tuple[int, ...] = ()
    congestion: tuple[Part, ...] = ()
    sentence: str = ""


@frozen(kw_only=True, eq=False)
class Band:
    """The mean, the lowest and the highest price of each period over an ensemble's members."""

    mean: Floats
    low: Floats
    high: Floats


@frozen(kw_only=True, eq=False)
class Member:
    """The prices for one member of an ensemble: a random sample of the demand, or a scenario.

    Attributes:
        name: The scenario's name, or a name such as `draw 3`.
        status: The termination status of its dual solve.
        stabilized_bound: As in `Result`. Without stabilizers it equals the bound.
        demand: The demand in MW. On a large network it has only the system's total and the series
            that `Pipeline.series` names.
        prices: The prices in currency per MWh, for the same series.
    """

    name: str
    status: str
    stabilized_bound: float | None
    demand: Mapping[str, Floats]
    prices: Mapping[str, Floats]


@frozen(kw_only=True)
class UnpricedMember:
    """A demand sample or scenario without prices. An ensemble's bands and spread exclude it.

    Attributes:
        name: The scenario's name, or a name such as `draw 3`.
        status: `infeasible` if no schedule serves its demand, or `time_limit`.
        message: The cause, such as the balance and period that cannot be met.
    """

    name: str
    status: Literal["infeasible", "time_limit"]
    message: str
