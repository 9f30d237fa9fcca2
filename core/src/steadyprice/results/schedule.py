"""A recovered schedule and its settlement."""

import math
from collections.abc import Mapping

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case import Horizon, Series
from steadyprice.results.formatting import format_amount

MAX_LISTED_COSTS = 10


def _format_entry_count(entries: Mapping[str, object] | None) -> str:
    return "None" if entries is None else f"<{len(entries):,} by name>"


@frozen(kw_only=True, eq=False)
class Schedule:
    """The commitment and dispatch of all units. Each array has one value for each period.

    Attributes:
        feasible: Whether every constraint holds. If not, see `violations` and `imbalance`.
        cost: The cost c(p) of the units and the couplings, including overloads and budget
            penalties.
        objective: The total cost c(p) + V(z) + S*(δ).
        costs: The nonzero terms of `objective` by kind: `generation`, `storage`,
            `flexible demand` (minus the value of what it consumes), `link`, `overload`,
            `<budget> budget excess`, `<budget> budget shortfall`, `unserved energy`,
            `surplus energy`, `<series> shortfall`, `<series> surplus`, `demand shift`, and the
            name of any other coupling. Empty in results of releases up to 0.1.1.
        gap: The optimality gap (`objective` − bound) / |`objective`|. The bound is `best_bound` for
            `Result.schedule`, and `stabilized_bound` for `Result.stabilized_schedule`. None if
            the schedule is infeasible or no bound is proven.
        demand_shift: δ in MW, by series. The schedule serves `demand − demand_shift`.
        shifts: The share of δ that each stabilizer moves, by series, in the pipeline's order.
            Empty if the schedule serves the demand.
        mismatch: z in MW, by series: demand minus δ minus supply.
        imbalance: The part of z that the balance does not allow, for each series that has any.
        violations: One sentence for each violated constraint.
        units: Each unit's named series, such as `power`, `reserve` and `on`.
        flows: MW on each line and link, from its source to its target.
        interrupted: Whether the user interrupted the recovery.
        source: The name of the file or object that `settle_schedule` took the schedule from. None
            if it was recovered.
        max_adjustment: With a `source`, the largest change to a given value that corrected a
            rounding error, in that value's unit of measure.
    """

    feasible: bool
    cost: float
    objective: float
    costs: Mapping[str, float] = field(factory=dict)
    gap: float | None
    demand_shift: Mapping[str, Floats] = field(repr=_format_entry_count)
    shifts: Mapping[str, tuple[Floats, ...]] = field(repr=_format_entry_count)
    mismatch: Mapping[str, Floats] = field(repr=_format_entry_count)
    imbalance: Mapping[str, Floats]
    violations: tuple[str, ...]
    units: Mapping[str, Mapping[str, Floats]] = field(repr=_format_entry_count)
    flows: Mapping[str, Floats] = field(repr=_format_entry_count)
    interrupted: bool = False
    source: str | None = None
    max_adjustment: float | None = None

    def describe_costs(self) -> str:
        """List `costs` as in `generation 4,400.00; overload 50,000.00`.

        Returns an empty string if all of the cost is generation.
        """
        if self.costs.keys() <= {"generation"}:
            return ""
        names = list(self.costs)
        by_size = sorted(names, key=lambda name: -abs(self.costs[name]))
        omitted = set(by_size[MAX_LISTED_COSTS:])
        terms = [
            f"{name} {format_amount(self.costs[name])}" for name in names if name not in omitted
        ]
        if omitted:
            remainder = math.fsum(self.costs[name] for name in omitted)
            terms.append(f"{len(omitted):,} more in costs.csv {format_amount(remainder)}")
        return "; ".join(terms)

    def describe_mismatch(
        self, horizon: Horizon, series: Mapping[str, Series] | None = None
    ) -> list[str]:
        """Return a phrase for each kind of mismatch that the schedule pays for, if any.

        `series` is `Result.series`. Without it, each series' kind is inferred from its name.
        """
        mismatches: dict[str, list[Floats]] = {
            "MWh of demand unserved": [],
            "MWh of surplus energy": [],
        }
        powers = [unit["power"] for unit in self.units.values() if "power" in unit]
        peak_power = max((float(np.abs(power).max()) for power in powers), default=0.0)
        for name, mismatch in self.mismatch.items():
            definition = (series or {}).get(name) or Series.named(name)
            magnitude = peak_power
            if definition.kind == "commodity":
                magnitude = float(np.abs(self.flows.get(f"{name}/supply", 0.0)).max())
            tolerance = _compute_mismatch_tolerance(magnitude or 1.0)
            values = np.where(np.abs(mismatch) > tolerance, mismatch, 0.0)
            shortfall_label = f"{name} missing"
            surplus_label = f"surplus {name}"
            if definition.kind == "energy":
                shortfall_label = "demand unserved"
                surplus_label = "surplus energy"
            mismatches.setdefault(f"{definition.measure} of {shortfall_label}", []).append(values)
            if not definition.at_least:
                mismatches.setdefault(f"{definition.measure} of {surplus_label}", []).append(
                    -values
                )
        phrases = []
        for label, rows in mismatches.items():
            power = np.maximum(rows, 0.0).sum(axis=0)
            if periods := np.flatnonzero(power).tolist():
                other_periods = f" and {len(periods) - 1} more" if len(periods) > 1 else ""
                location = horizon.describe(periods[0]) + other_periods
                amount = horizon.hours * power.sum()
                phrases.append(
                    f"{amount:{',.3g' if amount < 100 else ',.0f'}} {label}, in {location}"
                )
        return phrases


def _compute_mismatch_tolerance(magnitude: float) -> float:
    """Return the mismatch that counts as solver rounding in a series of the given magnitude."""
    return max(1e-4 * min(magnitude, 1.0), 1e-7 * magnitude)


@frozen(kw_only=True)
class Account:
    """The settlement of one unit, or of all units together, in currency over the horizon.

    Attributes:
        energy_revenue: The revenue from energy. It is negative for consumption.
        reserve_revenue: The revenue from all reserve series.
        cost: The unit's cost on the schedule.
        profit: Revenue minus cost.
        make_whole: The make-whole payment: the sum of the losses in each interval of the
            make-whole window. Over the horizon it is max(−`profit`, 0).
        lost_opportunity: The lost opportunity cost: the profit of the best schedule found at these
            prices, minus `profit`.
        lost_opportunity_bound: A proven upper bound on the true lost opportunity cost, or None.
            It equals `lost_opportunity` under an exact oracle.
        commodity_revenue: The revenue from all other series. Paying for fuel or CO₂ is negative.
        revenue: The revenue by series.
    """

    energy_revenue: float
    reserve_revenue: float
    cost: float
    profit: float
    make_whole: float
    lost_opportunity: float
    lost_opportunity_bound: float | None
    commodity_revenue: float = 0.0
    revenue: Mapping[str, float] = field(factory=dict, hash=False, repr=_format_entry_count)


@frozen(kw_only=True, eq=False)
class Alternative:
    """The same schedule settled under another pricing rule.

    If the prices were not computed, every field but `missing` is None.

    Attributes:
        prices: The prices in currency per MWh, by series.
        total_variation: As in `Result`.
        make_whole: The sum of the units' make-whole payments.
        uplift: The lost opportunity cost, as in `Settlement`.
        uplift_bound: As in `Settlement`.
        missing: Why there are no prices.
    """

    prices: Mapping[str, Floats] | None = field(default=None, repr=_format_entry_count)
    total_variation: float | None = None
    make_whole: float | None = None
    uplift: float | None = None
    uplift_bound: float | None = None
    missing: str | None = None


@frozen(kw_only=True, eq=False)
class Settlement:
    """The payments on a feasible schedule at the result's prices, in currency over the horizon.

    `uplift_bound` is the duality gap at those prices: `schedule.objective − bound`.

    Attributes:
        units: The account of each unit, by name.
        total: The sum of the units' accounts.
        surplus_reserve: The value of the reserve held beyond the requirement.
        mismatch_loss: The lost opportunity cost of the mismatch: what the best mismatch at these
            prices would save over the schedule's.
        congestion_rent: The value of the energy that the network delivers, minus the value of the
            energy that it withdraws.
        coupling_rents: The rent of each other coupling. A budget's is what the units pay for it.
        network_lost_opportunity: The lost opportunity cost of the network and the other couplings.
        uplift: The total lost opportunity cost: that of the units and the network, plus
            `surplus_reserve` and `mismatch_loss`. It does not include make-whole payments.
        uplift_bound: `uplift` with each unit's `lost_opportunity_bound`, or None if unproven.
        shift_loss: Zero, unless `Result.schedule_is_shifted`. Then it is S(u) + S*(δ) − u·δ.
        fixed_commitment: The settlement at LMPs: the shadow prices of the economic dispatch with
            all commitments fixed.
        lp_relaxation: The settlement at the shadow prices of the case's LP relaxation.
    """

    units: Mapping[str, Account] = field(repr=_format_entry_count)
    total: Account
    surplus_reserve: float
    mismatch_loss: float
    congestion_rent: float
    coupling_rents: Mapping[str, float] = field(factory=dict)
    network_lost_opportunity: float
    uplift: float
    uplift_bound: float | None
    shift_loss: float
    fixed_commitment: Alternative
    lp_relaxation: Alternative
