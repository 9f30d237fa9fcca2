"""Random two-stage markets and subproblems, and an LP over every commitment of a market."""

import numpy as np
from attrs import evolve
from scipy.optimize import linprog
from scipy.sparse import block_diag, coo_array, vstack

from steadyprice import InfeasibleError, Pipeline
from steadyprice.case import (
    CostPoint,
    Draw,
    DrawPoint,
    Mismatch,
    RenewableUnit,
    ScenarioUnit,
    StartupCost,
    ThermalUnit,
)
from steadyprice.oracles.manager import OracleManager
from steadyprice.protocols import Pull, Query, values_of
from support.markets import (
    build_hull_program,
    build_random_market,
    build_single_bus_case,
    build_thermal_unit,
)
from support.thermal import ThermalGenerator


def perturb_case(rng, case):
    """Return a scenario with other demands and wind, and other costs and limits of some units."""
    periods = case.horizon.periods
    balances = [
        evolve(balance, demand=case.horizon.spread(balance.demand) * rng.uniform(0.6, 1.3, periods))
        for balance in case.balances
    ]
    return evolve(case, balances=balances, units=[_perturb_unit(rng, unit) for unit in case.units])


def _perturb_unit(rng, unit):
    if isinstance(unit, RenewableUnit):
        return evolve(unit, max_output=np.array(unit.max_output) * rng.uniform(0, 2))
    if not isinstance(unit, ThermalUnit) or rng.random() < 0.6:
        return unit
    cost_factor = rng.uniform(0.7, 1.4)
    capacity_factor = rng.uniform(0.8, 1.1)
    return evolve(
        unit,
        min_output=capacity_factor * unit.min_output,
        max_output=capacity_factor * unit.max_output,
        cost_curve=[
            CostPoint(capacity_factor * p.output, cost_factor * p.cost) for p in unit.cost_curve
        ],
        startup_costs=[
            evolve(start, cost=cost_factor * start.cost) for start in unit.startup_costs
        ],
    )


def solve_two_stage_hull(cases, probabilities, second_stage=(), *, integer=False):
    """Return the optimum with the weights of each unit's commitments equal in all `cases`.

    With `integer`, each unit chooses one commitment. An infeasible problem has the value infinity.
    """
    programs, _, unit_variables = zip(*map(build_hull_program, cases), strict=True)
    starts = np.cumsum([0, *(len(program.costs) for program in programs)])
    shared_columns = [
        start
        + np.array(
            [
                column
                for name, columns in variables.items()
                for column in program.commitment_weights
                if column in columns and name not in second_stage
            ],
            int,
        )
        for start, program, variables in zip(starts, programs, unit_variables, strict=False)
    ]
    matrices = {}
    for kind in ("eq", "ub"):
        blocks, limits = zip(*(program.build_matrix(kind) for program in programs), strict=True)
        matrices[f"A_{kind}"] = block_diag([coo_array(block) for block in blocks])
        matrices[f"b_{kind}"] = np.concatenate(limits)
    for columns in shared_columns[1:]:
        rows = np.tile(np.arange(len(columns)), 2)
        entries = (
            np.repeat([1.0, -1.0], len(columns)),
            (rows, np.append(shared_columns[0], columns)),
        )
        matrices["A_eq"] = vstack(
            [matrices["A_eq"], coo_array(entries, (len(columns), starts[-1]))]
        )
        matrices["b_eq"] = np.pad(matrices["b_eq"], (0, len(columns)))
    weights = np.array(probabilities) / sum(probabilities)
    integrality = np.zeros(starts[-1], bool)
    for start, program in zip(starts, programs, strict=False):
        integrality[start + np.array(program.commitment_weights)] = integer
    solution = linprog(
        np.concatenate([w * np.array(p.costs) for w, p in zip(weights, programs, strict=True)]),
        bounds=[bound for program in programs for bound in program.bounds],
        integrality=integrality,
        options={"mip_rel_gap": 0},
        **matrices,
    )
    assert solution.status in (0, 2), solution.message
    return solution.fun if solution.status == 0 else np.inf


def build_peaker_scenarios(*, shortage_cost=200.0, power=1.0, hours=1.0):
    """Two scenarios of one period, in which only `high` needs the unit `Peak`.

    With the probabilities 0.75 and 0.25, its no-load cost of 1,000 is recovered in `high` alone, so
    the prices are 20 and 30 + 1,000 / (0.25 · 100) = 70. `power` is the MW in one unit of measure.
    """
    units = [
        build_thermal_unit("Base", 100 * power, 20 / power, forced=True),
        build_thermal_unit("Peak", 100 * power, 30 / power, no_load=1000),
    ]
    mismatch = Mismatch(shortage_cost=shortage_cost and shortage_cost / power)
    return {
        name: evolve(
            build_single_bus_case([demand * power], units, hours=hours, mismatch=mismatch),
            scenario_weight=weight,
        )
        for name, demand, weight in (("low", 50, 3), ("high", 160, 1))
    }


def build_random_scenarios(seed, count=3, **options):
    rng = np.random.default_rng(seed)
    case = build_random_market(seed, **options)
    return {f"s{number}": perturb_case(rng, case) for number in range(count)}


def sample_two_stage_unit(seed, periods):
    """Return a random `ScenarioUnit`, its horizon, and a function that samples queries for it."""
    generator = ThermalGenerator(seed, periods, tiny=False)
    unit = generator.sample_coupled_unit()
    if generator.random() < 0.4:
        consumption = generator.sample_optional(0.3, generator.sample_power(0, 2), 0.0)
        unit = evolve(unit, reserves=generator.sample_offers(), offline_consumption=consumption)
    if generator.random() < 0.25 and not unit.offline_consumption:
        curve = [DrawPoint(0, 5), DrawPoint(generator.resolution, 6), DrawPoint(200, 2000)]
        unit = evolve(unit, draws=[Draw("gas", curve=curve, per_start=9), Draw("co2", 0.3)])
    copies = [unit, *(_sample_copy(generator, unit) for _ in range(generator.randint(1, 3)))]
    weights = [10 ** generator.uniform(-generator.choice([1, 1, 3]), 0) for _ in copies]
    port_count = len(unit.without_draws.ports)
    rng = np.random.default_rng(seed)

    def sample_query():
        blocks = []
        for weight in weights:
            prices = generator.sample_query(port_count).prices[0]
            draw_prices = rng.uniform(0, 3, (len(unit.ports) - port_count, prices.shape[1]))
            blocks.append(weight * np.vstack([prices, draw_prices]))
        prices = np.stack(blocks, axis=1).reshape(1, -1, generator.horizon.periods)
        shape = (*prices.shape, 2)
        pull_weights = np.zeros(shape)
        pull_weights[0, : len(copies)] = np.multiply.outer(weights, rng.uniform(0, 15, shape[2:]))
        pull = Pull(generator.resolution * np.sort(rng.integers(-1, 12, shape)), pull_weights)
        return Query(prices=prices, pull=generator.sample_optional(0.3, pull))

    scenario_unit = ScenarioUnit(
        name="G",
        copies=tuple(copies),
        scenarios=tuple(map(str, range(len(copies)))),
        weights=tuple(weights),
        shares_commitment=generator.random() < 0.85,
    )
    return scenario_unit, generator.horizon, sample_query


def _sample_copy(generator, unit):
    """Return `unit` itself, or one with other costs, other limits, or other forced states."""
    other = generator.sample_coupled_unit()
    factor = generator.uniform(0.5, 2)
    options = [
        {
            "startup_costs": [
                StartupCost(s.hours_off, factor * s.cost) for s in unit.startup_costs
            ],
            "shutdown_cost": other.shutdown_cost,
        },
        {name: getattr(other, name) for name in ("min_output", "max_output", "cost_curve")},
        {name: getattr(other, name) for name in ("ramp_up", "ramp_down", "startup_limit")},
        {
            "forced": [
                generator.choice([None] * 9 + [False]) for _ in range(generator.horizon.periods)
            ]
        },
    ]
    changes = {k: v for option in options if generator.random() < 0.3 for k, v in option.items()}
    return evolve(unit, **changes) if changes else unit


def solve_subproblems(oracle, unit, horizon, queries):
    """Return the answers to successive `queries`, or None if `unit` is infeasible."""
    pipeline = Pipeline(oracles=[oracle], workers=1)
    manager = OracleManager([unit], [[0] * len(unit.ports)], horizon, pipeline)
    assert manager.oracles == pipeline.oracles
    try:
        return [manager.solve_all(query) for query in queries]
    except InfeasibleError:
        return None
    finally:
        manager.close()


def compute_value(answers, query, horizon):
    return float(values_of(answers.outputs, answers.costs, query, horizon)[0])
