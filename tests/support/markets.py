"""Small random markets, and their dual optimum by an LP that shares no code with the product."""

import itertools

import numpy as np
from scipy.optimize import linprog

from steadyprice.case import (
    Balance,
    Budget,
    Case,
    CostPoint,
    Horizon,
    Line,
    Link,
    Mismatch,
    Network,
    RenewableUnit,
    ReserveOffer,
    StartupCost,
    StorageUnit,
    ThermalUnit,
)


def build_thermal_unit(name, capacity, cost, *, min_output=0.0, no_load=0.0, **fields):
    curve = [CostPoint(output, no_load + cost * output) for output in (min_output, capacity)]
    return ThermalUnit(
        name=name, min_output=min_output, max_output=capacity, cost_curve=curve, **fields
    )


def build_single_bus_case(demand, units, *, hours=1.0, mismatch=None, reserve=None):
    balances = [Balance("energy", demand, mismatch or Mismatch())]
    balances += [] if reserve is None else [Balance("reserve", reserve)]
    return Case(horizon=Horizon(len(demand), hours), balances=balances, units=units)


def build_random_market(
    seed, *, buses=1, periods=3, cost_factor=1.0, power_factor=1.0, limit_factor=1.0, **unit_fields
):
    """A non-convex market. With several buses: a ring with a chord, and a lossy link."""
    random = np.random.default_rng(seed)
    names = [None] if buses == 1 else [f"b{bus}" for bus in range(buses)]
    units = []
    for number in range(2 + 2 * buses):
        capacity = random.uniform(40, 120) * power_factor
        units.append(
            build_thermal_unit(
                f"G{number}",
                capacity,
                random.uniform(5, 80) * cost_factor / power_factor,
                min_output=random.uniform(0, 0.6) * capacity,
                no_load=random.uniform(0, 600) * cost_factor,
                bus=names[number % buses],
                **unit_fields,
            )
        )
    wind = random.uniform(0, 30, periods) * power_factor
    units.append(RenewableUnit(name="wind", max_output=wind, bus=names[0]))
    shortage = Mismatch(shortage_cost=500 * cost_factor / power_factor)
    balances = [
        Balance(
            f"energy:{bus}" if bus else "energy",
            random.uniform(20, 150, periods) * power_factor,
            shortage,
        )
        for bus in names
    ]
    balances.append(Balance("reserve", random.uniform(0, 25, periods) * power_factor))
    network = None
    if buses > 1:
        pairs = [*itertools.pairwise(names), (names[-1], names[0]), (names[0], names[buses // 2])]
        lines = [
            Line(
                name=f"L{number}",
                source=source,
                target=target,
                susceptance=random.uniform(1, 20),
                limit=None if number == 1 else random.uniform(5, 40) * limit_factor * power_factor,
                overload_cost=15 * cost_factor / power_factor if number == 2 else None,
            )
            for number, (source, target) in enumerate(pairs)
        ]
        link = Link(
            name="K", source=names[0], target=names[1], max_flow=10 * power_factor, efficiency=0.9
        )
        network = Network(lines=lines, links=[link])
    horizon = Horizon(periods, (1.0, 0.5)[seed % 2])
    return Case(horizon=horizon, balances=balances, units=units, network=network)


class _LinearProgram:
    """A tiny LP builder over dictionaries of variable → coefficient."""

    def __init__(self):
        self.costs = []
        self.bounds = []
        self.rows = {"eq": [], "ub": []}
        self.commitment_weights = []

    def add_variable(self, cost=0.0, low=0.0, high=None):
        self.costs.append(cost)
        self.bounds.append((low, high))
        return len(self.costs) - 1

    def add_row(self, kind, terms, limit):
        self.rows[kind].append((terms, limit))

    def build_matrix(self, kind):
        rows = self.rows[kind]
        matrix = np.zeros((len(rows), len(self.costs)))
        for add_row, (terms, _) in zip(matrix, rows, strict=True):
            add_row[list(terms)] = list(terms.values())
        return matrix, np.array([limit for _, limit in rows])

    def solve_program(self, integer):
        arguments = {"options": {"mip_rel_gap": 0}}
        if integer:
            arguments["integrality"] = np.isin(range(len(self.costs)), self.commitment_weights)
        for kind in self.rows:
            matrix, limits = self.build_matrix(kind)
            arguments |= {f"A_{kind}": matrix, f"b_{kind}": limits}
        solved = linprog(self.costs, bounds=self.bounds, **arguments)
        assert solved.status == 0, solved.message
        return solved


def compute_enumerated_optimum(case, *, integer=False):
    """Solve one LP over every commitment of every unit, with bus angles for the lines.

    Units come from `build_thermal_unit`, start off, and may have a minimum up time and one start-up
    cost. With `integer`, each must choose one commitment, which gives the optimal schedule.
    """
    return _solve_hull_program(case, integer)[0].fun


def compute_enumerated_outputs(case):
    """The MW of energy that each unit gives in that LP."""
    solved, supply, unit_variables = _solve_hull_program(case)
    periods = range(case.horizon.periods)
    return {
        unit.name: [
            sum(
                solved.x[index]
                for index in supply[unit.ports[0], t]
                if index in unit_variables[unit.name]
            )
            for t in periods
        ]
        for unit in case.units
    }


def _solve_hull_program(case, integer=False):
    program, supply, unit_variables = build_hull_program(case)
    return program.solve_program(integer), supply, unit_variables


def build_hull_program(case):
    """Return the LP, the terms of each (series, period), and each unit's variables.

    The last equality rows are the balances, by series and then by period.
    """
    horizon = case.horizon
    program = _LinearProgram()
    unit_variables = {}
    hours = horizon.hours
    periods = range(horizon.periods)
    supply = {(name, t): {} for name in case.series for t in periods}
    for unit in case.units:
        first = len(program.costs)
        if isinstance(unit, RenewableUnit):
            for t, upper in enumerate(horizon.spread(unit.max_output)):
                supply[unit.ports[0], t][program.add_variable(high=upper)] = 1
        else:
            _add_commitments(program, supply, unit, horizon)
        unit_variables[unit.name] = range(first, len(program.costs))
    for t in periods if case.network else ():
        _add_network(program, supply, case, t)
    for coupling in case.couplings:
        add_coupling = _add_budget if isinstance(coupling, Budget) else _add_nesting
        add_coupling(program, supply, coupling, horizon)
    for balance in case.balances:
        for t, demand in enumerate(horizon.spread(balance.demand)):
            terms = supply[balance.name, t]
            if balance.mismatch.shortage_cost is not None:
                terms[program.add_variable(hours * balance.mismatch.shortage_cost)] = 1
            if balance.mismatch.surplus_cost is not None:
                terms[program.add_variable(hours * balance.mismatch.surplus_cost)] = -1
            if balance.is_at_least:
                terms[program.add_variable()] = -1
            program.add_row("eq", terms, demand)
    return program, supply, unit_variables


def _add_nesting(program, supply, nesting, horizon):
    for t in range(horizon.periods):
        transfer = program.add_variable()
        supply[nesting.name, t][transfer] = -1
        for target in nesting.counts_toward:
            supply[target, t][transfer] = 1


def _add_budget(program, supply, budget, horizon):
    """Add a budget with one `limit` for all windows, and no `minimum`."""
    window_length = round(budget.window / horizon.hours) if budget.window else horizon.periods
    for window in itertools.batched(range(horizon.periods), window_length, strict=False):
        terms = {}
        for t in window:
            rate = program.add_variable()
            supply[budget.name, t][rate] = 1
            terms[rate] = horizon.hours
        if budget.penalty is not None:
            terms[program.add_variable(budget.penalty)] = -1
        program.add_row("ub", terms, budget.limit)


def _add_commitments(program, supply, unit, horizon):
    first, last = unit.cost_curve
    slope = (last.cost - first.cost) / (last.output - first.output)
    start_cost = unit.startup_costs[0].cost if unit.startup_costs else 0.0
    weights = {}
    for pattern in itertools.product("01", repeat=horizon.periods):
        *ended, _ = runs = "".join(pattern).split("0")
        if any(0 < len(run) * horizon.hours < unit.min_up for run in ended):
            continue
        no_load_cost = pattern.count("1") * horizon.hours * (first.cost - slope * first.output)
        weight = program.add_variable(no_load_cost + start_cost * sum(map(bool, runs)))
        weights[weight] = 1
        for t in (t for t, state in enumerate(pattern) if state == "1"):
            power = program.add_variable(horizon.hours * slope)
            supply[unit.ports[0], t][power] = 1
            for draw in unit.draws:
                supply[draw.series, t][power] = -draw.rate
            capacity_rows = {
                "down": {weight: unit.min_output, power: -1},
                "up": {weight: -unit.max_output, power: 1},
            }
            for offer in (ReserveOffer(series="reserve"), *unit.reserves):
                reserve = program.add_variable(horizon.hours * offer.price)
                capacity_rows[offer.direction][reserve] = 1
                supply.get((offer.series, t), {})[reserve] = 1
                if offer.limit is not None:
                    program.add_row("ub", {weight: -offer.limit, reserve: 1}, 0)
            for terms in capacity_rows.values():
                program.add_row("ub", terms, 0)
    program.add_row("eq", weights, 1)
    program.commitment_weights += weights


def _add_network(program, supply, case, t):
    """Add the DC power flow of the base case, and one more for each contingency."""
    network = case.network
    hours = case.horizon.hours

    def get_period_value(profile):
        return profile[t] if isinstance(profile, tuple) else profile

    def add_overload(cost):
        return program.add_variable(
            hours * (get_period_value(cost) or 0), high=0 if cost is None else None
        )

    def add_range_constraint(terms, low, high, overload):
        for sign, end in ((-1, low), (1, high)):
            if end is not None:
                program.add_row(
                    "ub", {v: sign * w for v, w in terms.items()} | {overload: -1}, sign * end
                )

    flows, net_imports = _add_flows(program, network.lines, get_period_value)
    overloads = {line.name: add_overload(line.overload_cost) for line in network.lines}
    for bus, terms in net_imports.items():
        supply[f"energy:{bus}", t] |= terms
    for line in (line for line in network.lines if line.limit is not None):
        add_range_constraint(
            {flows[line.name]: 1},
            -get_period_value(line.limit),
            get_period_value(line.limit),
            overloads[line.name],
        )
    for interface in network.interfaces:
        terms = {flows[crossing.line]: crossing.weight for crossing in interface.crossings}
        add_range_constraint(
            terms,
            get_period_value(interface.min_flow),
            get_period_value(interface.max_flow),
            add_overload(interface.overload_cost),
        )
    for outage in network.outages:
        remaining_lines = [line for line in network.lines if line.name != outage.line]
        contingency_flows, contingency_imports = _add_flows(
            program, remaining_lines, get_period_value
        )
        for bus, terms in net_imports.items():
            program.add_row("eq", contingency_imports[bus] | {v: -w for v, w in terms.items()}, 0)
        for line in (line for line in remaining_lines if line.monitored):
            limit = get_period_value(
                line.limit if line.emergency_limit is None else line.emergency_limit
            )
            emergency_cost = line.emergency_cost
            if limit is not None:
                overload = (
                    overloads[line.name] if emergency_cost is None else add_overload(emergency_cost)
                )
                add_range_constraint({contingency_flows[line.name]: 1}, -limit, limit, overload)
    for link in network.links:
        flow = program.add_variable(hours * link.cost, link.min_flow, link.max_flow)
        supply[f"energy:{link.source}", t][flow] = -1
        supply[f"energy:{link.target}", t][flow] = link.efficiency


def _add_flows(program, lines, get_period_value):
    """Return each line's flow, which follows the angles, and the terms that reach each bus."""
    buses = dict.fromkeys(bus for line in lines for bus in (line.source, line.target))
    angle = {bus: program.add_variable(low=None) for bus in buses}
    flows = {}
    net_imports = {bus: {} for bus in buses}
    for line in lines:
        flow = flows[line.name] = program.add_variable(low=None)
        angle_terms = {flow: 1 / line.susceptance, angle[line.source]: -1, angle[line.target]: 1}
        program.add_row("eq", angle_terms, -np.radians(get_period_value(line.phase_shift)))
        net_imports[line.source][flow] = -1
        net_imports[line.target][flow] = 1
    return flows, net_imports


def build_degenerate_market():
    """The demand is exactly the capacity in periods 1 and 4."""
    shortage = Mismatch(shortage_cost=3000)
    return build_single_bus_case(
        [100, 50, 150, 100], [build_thermal_unit("A", 100, 30)], mismatch=shortage
    )


def build_round_number_market(seed, *, buses=1, periods=3):
    """A market of round numbers, in which many prices are not unique."""
    random = np.random.default_rng(seed)

    def sample_multiple_of_ten(lower, upper, size=None):
        return 10.0 * random.integers(lower, upper + 1, size)

    names = [None] if buses == 1 else [f"b{bus}" for bus in range(buses)]
    units = [
        build_thermal_unit(
            f"G{number}",
            sample_multiple_of_ten(4, 5),
            sample_multiple_of_ten(1, 6),
            min_output=sample_multiple_of_ten(0, 2),
            no_load=sample_multiple_of_ten(0, 1) * 10,
            startup_costs=[StartupCost(0, sample_multiple_of_ten(0, 3) * 10)],
            min_up=float(random.integers(0, 3)),
            ramp_up=(None, 20.0)[number % 2],
            bus=names[number % buses],
        )
        for number in range(3)
    ]
    units.append(
        RenewableUnit(name="wind", max_output=sample_multiple_of_ten(0, 1, periods), bus=names[0])
    )
    if seed % 3 == 0:
        sizes = {"max_charge": 10, "max_discharge": 10, "max_level": 10}
        units.append(StorageUnit(name="store", charge_efficiency=0.5, bus=names[-1], **sizes))
    shortage = Mismatch(shortage_cost=500 if seed % 4 or buses > 1 else None)
    balances = [
        Balance(
            f"energy:{bus}" if bus else "energy",
            sample_multiple_of_ten(1, 10 // buses, periods),
            shortage,
        )
        for bus in names
    ]
    balances.append(Balance("reserve", sample_multiple_of_ten(0, seed % 2, periods)))
    lines = [
        Line(
            name=f"L{number}",
            source=source,
            target=target,
            susceptance=1,
            limit=sample_multiple_of_ten(1, 2),
        )
        for number, (source, target) in enumerate(itertools.combinations(names, 2))
    ]
    network = Network(lines=lines) if lines else None
    horizon = Horizon(periods, 0.5 if seed % 5 == 1 else 1.0)
    return Case(horizon=horizon, balances=balances, units=units, network=network)
