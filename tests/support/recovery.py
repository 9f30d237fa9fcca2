"""Small cases and a monolithic MILP recovery, for tests of verification and settlement."""

import numpy as np
from attrs import evolve, frozen

import steadyprice
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    Line,
    Link,
    Mismatch,
    Network,
    RenewableUnit,
    StartupCost,
    ThermalUnit,
    Tier,
    Unit,
)
from steadyprice.formulation import FormulationBuilder
from steadyprice.formulation.solvers import solve_to_optimality
from steadyprice.protocols import Recovered
from steadyprice.testing.reference import ReferenceOracle

DEMAND = (95.0, 150.0, 235.0, 130.0)
MISMATCHES = {
    "exact": Mismatch(),
    "linear": Mismatch(shortage_cost=45, surplus_cost=5),
    "tiers": Mismatch(shortage_tiers=(Tier(6, 20), Tier(9, 40)), surplus_tiers=(Tier(4, 1),)),
    "quadratic": Mismatch(quadratic=3.0),
}


def make_thermal_unit(name, min_output, max_output, no_load_cost, marginal_cost, **options):
    curve = [
        CostPoint(power, no_load_cost + marginal_cost * power)
        for power in sorted({min_output, max_output})
    ]
    return ThermalUnit(
        name=name, min_output=min_output, max_output=max_output, cost_curve=curve, **options
    )


def make_single_bus_case(mismatch=MISMATCHES["exact"], hours=0.5):
    """A market with reserve, wind, nonconvex units, and independent periods."""
    return Case(
        horizon=Horizon(len(DEMAND), hours),
        balances=[Balance("energy", DEMAND, mismatch), Balance("reserve", 18)],
        units=[
            make_thermal_unit("base", 40, 110, 300, 10),
            RenewableUnit(name="wind", max_output=(30, 5, 0, 20), cost=1),
            make_thermal_unit("middle", 30, 80, 250, 22),
            make_thermal_unit("peak", 15, 90, 200, 55),
        ],
    )


def make_time_coupled_case():
    """The same demand, for units with ramps, minimum times and start-up costs."""
    running = {"initial_on": True, "initial_output": 80}
    starts = [StartupCost(0, 400)]
    units = [
        make_thermal_unit("base", 40, 130, 300, 10, ramp_up=45, ramp_down=45, **running),
        make_thermal_unit("middle", 30, 80, 250, 22, min_up=2, min_down=2, startup_costs=starts),
        make_thermal_unit("peak", 15, 90, 200, 55, startup_limit=70),
    ]
    return evolve(make_single_bus_case(hours=1.0), units=units)


def make_triangle_case():
    """A congested loop of three buses, and a fourth behind a lossy link."""
    lines = [
        Line(name="ab", source="a", target="b", susceptance=1),
        Line(name="bc", source="b", target="c", susceptance=2),
        Line(name="ac", source="a", target="c", susceptance=1, limit=55),
    ]
    link = Link(name="cable", source="b", target="d", max_flow=20, efficiency=0.95, cost=0.5)
    demands = {"a": 0.0, "b": 10.0, "c": (60.0, 110.0, 170.0, 90.0), "d": (12.0, 25.0, 40.0, 15.0)}
    return Case(
        horizon=Horizon(4, 0.5),
        balances=[Balance(f"energy:{bus}", demand) for bus, demand in demands.items()],
        units=[
            make_thermal_unit("cheap", 20, 250, 100, 10, bus="a"),
            make_thermal_unit("near", 25, 70, 250, 30, bus="c"),
            make_thermal_unit("local", 10, 60, 150, 60, bus="c"),
            make_thermal_unit("island", 8, 40, 90, 45, bus="d"),
        ],
        network=Network(lines=lines, links=[link]),
    )


@frozen(kw_only=True)
class FormulationOnlyUnit(Unit):
    """A kind with a formulation and nothing else: 12 MW or none, in at most two periods."""

    @property
    def ports(self):
        return ("energy",)

    def formulate(self, horizon):
        builder = FormulationBuilder()
        running = builder.variables(horizon.periods, upper=1, integer=True)
        builder.require(running.total() <= 2)
        builder.charge(30 * running)
        return builder.build([12 * running], {"running": running})


@frozen
class MilpRecovery:
    """A recovery that gives the MILP's optimum."""

    lp_prices: bool | None = None

    def recover(self, problem):
        shape = problem.prices.shape
        hours = problem.case.horizon.hours
        parts = [
            (row, penalty.formulate().placed([row], shape)) for row, penalty in problem.penalties
        ]
        parts = [(row, evolve(part, outputs=part.outputs / hours)) for row, part in parts]
        market = problem.market.including([part for _, part in parts])
        values = solve_to_optimality(market.formulation)
        split_values = market.split(values)
        shift_parts = zip(parts, split_values[len(problem.market.parts) :], strict=True)
        return Recovered(
            units=market.schedules(values),
            flows=market.flows(values),
            shifts=[
                (part.outputs @ part_values).reshape(shape)[row]
                for (row, part), part_values in shift_parts
            ]
            or None,
            commitments=[
                np.rint(part_values[part.integer]).astype(np.int32)
                for unit, part, part_values in zip(
                    problem.case.units, market.parts, split_values, strict=False
                )
                if not unit.exact
            ],
        )


def solve_and_recover(case, recovery=None, **settings):
    """Price and recover with the core's oracles alone."""
    settings = {"oracles": ["convex", ReferenceOracle()], "tolerance": 1e-8} | settings
    pipeline = steadyprice.Pipeline(recovery=recovery or MilpRecovery(), workers=1, **settings)
    return steadyprice.solve(case, pipeline)


def list_solver_notes(row):
    """Return the notes of a rule's `row`, without those on prices that a penalty sets."""
    return [note for note in row.notes if " sets prices in " not in note]
