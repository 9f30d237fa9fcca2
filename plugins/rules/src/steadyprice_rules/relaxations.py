"""Rules whose prices are the dual values of an LP, with commitments fixed or relaxed."""

from attrs import evolve, field, frozen
from attrs.validators import ge

from steadyprice import InputError, format_suggestion
from steadyprice.case import Case, ThermalUnit, Unit
from steadyprice.formulation import Formulation
from steadyprice.protocols import Commitment, PricingProblem, RulePrices
from steadyprice_rules.aelmp import convexify_offer
from steadyprice_rules.linear_programs import UnitLps, get_dispatch_prices, price_unit_lps
from steadyprice_rules.perspective import formulate_join_hulls

DURATION_TOLERANCE_HOURS = 1e-9


@frozen
class FixedCommitment:
    """Locational marginal prices (LMPs): the duals of the dispatch with all commitments fixed.

    Every integer variable keeps its scheduled value, including the modes of storage and the
    operating points of valleys. No unit gains by changing only its output, but start-up and no-load
    costs never enter the prices. The rule is also known as IP pricing.
    """

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve the economic dispatch of the schedule's commitments."""
        return get_dispatch_prices(problem.dispatch, problem)


@frozen
class LpRelaxation:
    """Approximate convex hull prices: the duals of the LP relaxation of the monolithic MILP.

    The prices depend on the formulation, which is the one that `export` writes, and not on the
    schedule. They are convex hull prices if each unit's relaxation is its convex hull.
    """

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve the market with every commitment between 0 and 1."""
        return price_unit_lps(problem, UnitLps.from_parts(_get_unit_parts(problem)))


@frozen
class RestrictedRelaxation:
    """The duals of the LP relaxation in which no commitment exceeds its scheduled value.

    Fixed costs enter the prices, but a unit cannot set a price in a period in which it is off.
    Each integer variable of any unit ranges from its lower bound to its scheduled value. Prescient
    calls this rule ELMP.
    """

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve the market with `0 ≤ u ≤ u*`, where `u*` is the schedule's commitment."""
        pairs = zip(_get_unit_parts(problem), problem.commitments, strict=True)
        return price_unit_lps(problem, UnitLps.from_parts([_relax_below(*pair) for pair in pairs]))


@frozen
class FastStart:
    """Fast-start pricing: the duals of the dispatch with only fast-start commitments relaxed.

    The start-up and no-load costs of fast-start units enter the prices. All other units keep their
    scheduled commitments, so these are LMPs if no unit is eligible.

    Attributes:
        max_min_up: A thermal unit is eligible if its minimum up time is at most this many hours.
        units: The names of the eligible units, of any kind. They replace the test of `max_min_up`.
        include_offline: Whether an eligible unit can set a price in a period in which it is off.
            If false, its commitment is at most the scheduled one.
    """

    max_min_up: float = field(default=1.0, validator=ge(0))
    units: tuple[str, ...] | None = None
    include_offline: bool = True

    def validate_case(self, case: Case) -> None:
        """Raise `InputError` if `units` has a name that `case` lacks."""
        unit_names = {unit.name for unit in case.units}
        for name in self.units or ():
            if name not in unit_names:
                raise InputError(
                    f'rule fast-start: the option units names "{name}", which is not a unit of '
                    f"the case. {format_suggestion(name, unit_names)}"
                )

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve the market with the commitments of the eligible units relaxed."""
        unit_lps = []
        for unit, part, commitment in zip(
            problem.case.units, _get_unit_parts(problem), problem.commitments, strict=True
        ):
            if not self._is_eligible(unit):
                unit_lps.append(part.committed(commitment))
            elif self.include_offline:
                unit_lps.append(part.relaxed())
            else:
                unit_lps.append(_relax_below(part, commitment))
        prices = price_unit_lps(problem, UnitLps.from_parts(unit_lps))
        if any(map(self._is_eligible, problem.case.units)):
            return prices
        return evolve(prices, notes=(*prices.notes, "no unit is fast-start, so these are LMPs"))

    def _is_eligible(self, unit: Unit) -> bool:
        if self.units is not None:
            return unit.name in self.units
        thermal = get_thermal_unit(unit)
        return thermal is not None and thermal.min_up <= self.max_min_up + DURATION_TOLERANCE_HOURS


@frozen
class Aelmp:
    """Approximate extended LMPs, as UnitCommitment.jl defines them after MISO's method.

    Each thermal unit's minimum output becomes zero, and the output up to that minimum is offered at
    its average cost. The cost of the hottest start, divided by the energy of one period at full
    output, is added to every segment. The prices are the duals of the LP relaxation of that market.

    UnitCommitment.jl accepts only units that are initially off, with minimum times of one period
    and one start-up cost. Here any unit is accepted: minimum times, ramps and initial states stay
    in the LP, and units of other kinds are only relaxed.

    Attributes:
        include_offline: Whether thermal units that the schedule never commits can set prices. If
            false, they stay off, and supply only their offline reserves.
        amortize_startup_costs: If false, a start's cost stays on the relaxed start variable.
    """

    include_offline: bool = True
    amortize_startup_costs: bool = True

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve the LP relaxation of the market with the modified offers."""
        case = problem.case
        units = [self._modify_unit(unit, problem) for unit in case.units]
        parts = [
            unit.formulate(case.horizon).placed(case.rows_of(unit.ports), case.demand.shape)
            if get_thermal_unit(unit) is not None
            else part
            for unit, part in zip(units, _get_unit_parts(problem), strict=True)
        ]
        unit_lps = UnitLps.from_parts(parts)
        if case.grid is not None:
            return price_unit_lps(problem, unit_lps)
        # The modified market is almost convex, so its convex hull prices are near the LP's duals.
        # On a network, the bundle method is too slow for a guess.
        return price_unit_lps(problem, unit_lps, lambda: problem.solve_dual(units=units))

    def _modify_unit(self, unit: Unit, problem: PricingProblem) -> Unit:
        thermal = get_thermal_unit(unit)
        if thermal is None:
            return unit
        if not self.include_offline and problem.schedules[unit.name]["on"].max() < 0.5:
            modified = evolve(thermal, forced=False)
        else:
            modified = convexify_offer(
                thermal, problem.case.horizon, amortize_startup_costs=self.amortize_startup_costs
            )
        return modified if thermal is unit else evolve(unit, original=modified)  # type: ignore[call-arg]


@frozen
class Join:
    """The prices that minimize, over all units, the larger of two incentives to deviate.

    One is the local lost opportunity cost: what the unit gains by changing its output with its
    commitment fixed. The other is its make-whole payment. The lost opportunity cost of the network
    and of the other couplings is added.

    These are the duals of an LP in which each unit's feasible set is the convex hull of its
    fixed-commitment set and the zero schedule. If the make-whole window is shorter than the
    horizon, the hull has the schedule with any of its windows set to zero, so the payments that are
    minimized are those that are reported.
    """

    def compute_prices(self, problem: PricingProblem) -> RulePrices:
        """Solve the market of the units' hulls."""
        pairs = zip(_get_unit_parts(problem), problem.commitments, strict=True)
        committed = UnitLps.from_parts([part.committed(commitment) for part, commitment in pairs])
        return price_unit_lps(problem, formulate_join_hulls(problem, committed))


def get_thermal_unit(unit: Unit) -> ThermalUnit | None:
    """Return `unit`, or the plugin's unit that it wraps in a scaled case, if that is thermal.

    The fields of a wrapped unit keep the user's units of measure.
    """
    original = getattr(unit, "original", unit)
    return original if isinstance(original, ThermalUnit) else None


def _get_unit_parts(problem: PricingProblem) -> tuple[Formulation, ...]:
    return problem.market.parts[: len(problem.case.units)]


def _relax_below(part: Formulation, commitment: Commitment) -> Formulation:
    """Return the relaxation of `part` whose integer variables are at most `commitment`."""
    upper = part.upper.copy()
    upper[part.integer] = commitment
    return evolve(part.relaxed(), upper=upper)
