"""Random SMS++ files, and a direct MILP of SMS++'s model that shares no code with the reader.

A block is a dict. `type` is its class, `dimensions` its dimension sizes, a dict is a subgroup, a
number is a scalar variable, and a pair (dimension names, array) is any other variable.
"""

from collections import defaultdict

import netCDF4
import numpy as np
from scipy import optimize, sparse

TIME = "TimeHorizon"
PRODUCTS = ("Primary", "Secondary")
BIG_M = 1e4


def write_file(path, root):
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncattr("SMS++_file_type", 1)
        _write_group(dataset.createGroup("Block_0"), root)
    return path


def _write_group(group, block):
    for name, size in block.get("dimensions", {}).items():
        group.createDimension(name, size)
    for name, value in block.items():
        if name == "type":
            group.type = value
        elif name != "dimensions" and not isinstance(value, dict):
            dimensions, values = value if isinstance(value, tuple) else ((), value)
            group.createVariable(name, "f8", dimensions)[...] = values
    for name, value in block.items():
        if name != "dimensions" and isinstance(value, dict):
            _write_group(group.createGroup(name), value)


def build_root(demand, units, dimensions=None, **variables):
    """Return a `UCBlock`, with `demand` by period or by node and period."""
    demand = np.array(demand, float)
    sizes = {TIME: demand.shape[-1], "NumberUnits": len(units), **(dimensions or {})}
    return {
        "type": "UCBlock",
        "dimensions": sizes,
        "ActivePowerDemand": (("NumberNodes", TIME)[-demand.ndim :], demand),
        **variables,
        **{f"UnitBlock_{index}": unit for index, unit in enumerate(units)},
    }


def solve_directly(root):
    """Return the optimal cost of a `UCBlock`, or None if it is infeasible."""
    return _DirectModel(root).solve()


class _DirectModel:
    """Terms are lists of (coefficient, column). Everything is in the file's units of measure."""

    def __init__(self, root):
        self.root = root
        self.period_count = root["dimensions"][TIME]
        self.periods = range(self.period_count)
        self.columns = []
        self.rows = []
        self.one = self.add_variable(1, 1)
        self.generators = []
        for index in range(root["dimensions"]["NumberUnits"]):
            block = root[f"UnitBlock_{index}"]
            getattr(self, f"add_{block['type'].removesuffix('UnitBlock').lower()}")(block)
        self.add_system()

    def add_variable(self, lower=0.0, upper=np.inf, cost=0.0, integer=False):
        self.columns.append((lower, upper, cost, integer))
        return len(self.columns) - 1

    def add_row(self, terms, lower=-np.inf, upper=np.inf):
        self.rows.append((terms, lower, upper))

    def get_series(self, block, name, default=0.0):
        return self.get_table(block, name, 1, default)[0]

    def get_table(self, block, name, count, default=0.0):
        """Return a variable by object and period."""
        value = block.get(name, default)
        dimensions, values = value if isinstance(value, tuple) else ((), value)
        values = np.array(values, float)
        time_axes = [i for i, d in enumerate(dimensions) if d in (TIME, "NumberIntervals")]
        values = np.moveaxis(values, time_axes[0], -1) if time_axes else values[..., None]
        if 1 < values.shape[-1] < self.period_count:
            last_periods = block["ChangeIntervals"][1][:-1]
            values = values[..., [sum(t > last for last in last_periods) for t in self.periods]]
        return np.broadcast_to(values, (count, self.period_count))

    def get_vector(self, block, name, count, default=0.0):
        return self.get_table(block, name, count, default)[:, 0]

    def add_generator(self, block):
        """Return the lists of terms that a generator supplies, by product and period."""
        supply = defaultdict(list)
        self.generators.append((block.get("Scale", 1.0), supply))
        return supply

    def add_reserves(self, supply, period, limits=(np.inf, np.inf), costs=(0, 0)):
        columns = [self.add_variable(0, *pair) for pair in zip(limits, costs, strict=True)]
        for product, column in zip(PRODUCTS, columns, strict=True):
            supply[product, period].append((1, column))
        return columns

    def add_power_limits(self, power, reserves, lower_terms, upper_terms):
        self.add_row(
            [(1, power), *((-1, r) for r in reserves), *_negate_terms(lower_terms)], lower=0
        )
        self.add_row(
            [(1, power), *((1, r) for r in reserves), *_negate_terms(upper_terms)], upper=0
        )

    def add_thermal(self, block):
        def get_value(name, default=0.0):
            return self.get_series(block, name, default)

        supply = self.add_generator(block)
        scale = block.get("Scale", 1.0)
        upper = get_value("MaxPower") * get_value("Availability", 1)
        lower = get_value("MinPower") * (get_value("Availability", 1) > 0)
        startup_limit = get_value("StartUpLimit") if "StartUpLimit" in block else lower
        shutdown_limit = get_value("ShutDownLimit") if "ShutDownLimit" in block else lower
        min_up, min_down = (max(1, int(block.get(k, 1))) for k in ("MinUpTime", "MinDownTime"))
        initial_power = block.get("InitialPower", 0)
        duration = int(block.get("InitUpDownTime", min_up if initial_power > 0 else -min_down))
        initial_power = max(initial_power, get_value("MinPower")[0]) * (duration > 0)
        on = {}
        for t in range(-abs(duration) - max(min_up, min_down, 10) - 1, 0):
            state = float((duration > 0) == (t >= -abs(duration)))
            on[t] = self.add_variable(state, state)
        output = {-1: [(initial_power, self.one)]}
        power = {-1: self.add_variable(initial_power, initial_power)}
        for t in self.periods:
            on[t] = self.add_variable(0, 1, scale * get_value("ConstTerm")[t], integer=True)
            minimum = upper[t] * (block.get("FixToMaximum", 0) > 0)
            power[t] = self.add_variable(minimum, cost=scale * get_value("LinearTerm")[t])
            reserves = self.add_reserves(supply, t)
            output[t] = [(1, power[t]), *((1, r) for r in reserves)]
            self.add_power_limits(power[t], reserves, [(lower[t], on[t])], [(upper[t], on[t])])
            for product, reserve in zip(PRODUCTS, reserves, strict=True):
                self.add_row([(1, reserve), (-get_value(f"{product}Rho")[t], power[t])], upper=0)
            consumption = get_value("FixedConsumption")[t]
            supply["Power", t] += [(1, power[t])]
            supply["Offline", t] += [(-consumption, self.one), (consumption, on[t])]
            supply["Inertia", t] += [(get_value("InertiaCommitment")[t], on[t])]

            rise = [(1, on[t]), (-1, on[t - 1])]
            self.add_row(output[t] + _scale_terms(rise, BIG_M), upper=startup_limit[t] + BIG_M)
            limit = shutdown_limit[max(t - 1, 0)]
            self.add_row(output[t - 1] + _scale_terms(rise, -BIG_M), upper=limit + BIG_M)
            ramp = [*output[t], (-1, power[t - 1]), (BIG_M, on[t - 1])]
            self.add_row(ramp, upper=get_value("DeltaRampUp", np.inf)[t] + BIG_M)
            ramp = [*output[t], (-2, power[t]), (1, power[t - 1]), (BIG_M, on[t])]
            self.add_row(ramp, upper=get_value("DeltaRampDown", np.inf)[t] + BIG_M)
            for lag in range(1, min_up):
                self.add_row([(1, on[t - lag]), (-1, on[t - lag - 1]), (-1, on[t])], upper=0)
            for lag in range(1, min_down):
                self.add_row([(1, on[t - lag - 1]), (-1, on[t - lag]), (1, on[t])], upper=1)
            shutdown = self.add_variable(cost=scale * get_value("ShutDownCost")[t])
            self.add_row([(1, shutdown), *rise], lower=0)
            startup_cost = self.add_variable(cost=scale)
            delays = [1, *block.get("StartUpTierDelay", (0, [1]))[1][1:]]
            for delay, cost in zip(delays, block.get("StartUpTierCost", (0, [0]))[1], strict=True):
                is_start = [(1, on[t]), *((-1, on[t - lag]) for lag in range(1, delay + 1))]
                total = get_value("StartUpCost")[t] + cost
                self.add_row([(1, startup_cost), *_scale_terms(is_start, -total)], lower=0)

    def add_hydro(self, block):
        """Return the final volumes."""
        reservoir_count = block["dimensions"].get("NumberReservoirs", 1)
        arc_count = block["dimensions"].get("NumberArcs", 1)
        scale = block.get("Scale", 1.0)
        piece_counts = self.get_vector(block, "NumberPieces", arc_count, 1).astype(int)
        slopes, constants = (
            np.split(self.get_vector(block, key, piece_counts.sum()), piece_counts.cumsum())
            for key in ("LinearTerm", "ConstantTerm")
        )
        net_outflows = defaultdict(list)
        for arc in range(arc_count):

            def get_value(name, t=0, default=0.0, arc=arc):
                return self.get_table(block, name, arc_count, default)[arc, t]

            supply = self.add_generator(block)
            previous = self.add_variable(get_value("InitialFlowRate"), get_value("InitialFlowRate"))
            for t in self.periods:
                flow = self.add_variable(get_value("MinFlow", t), get_value("MaxFlow", t))
                power = self.add_variable(-np.inf, cost=scale * get_value("ActivePowerCost"))
                is_turbine = get_value("MaxFlow", t) > 0
                reserves = self.add_reserves(supply, t, [np.inf if is_turbine else 0] * 2)
                limits = ([(get_value(key, t), self.one)] for key in ("MinPower", "MaxPower"))
                self.add_power_limits(power, reserves, *limits)
                for product, reserve in zip(PRODUCTS, reserves, strict=True):
                    self.add_row([(1, reserve), (-get_value(f"{product}Rho", t), power)], upper=0)
                if is_turbine:
                    for slope, constant in zip(slopes[arc], constants[arc], strict=True):
                        lower = constant if get_value("ExactFlowToPower") else -np.inf
                        self.add_row([(1, power), (-slope, flow)], lower, constant)
                else:
                    self.add_row([(1, power), (-slopes[arc][0], flow)], 0, 0)
                ramps = -get_value("DeltaRampDown", t, np.inf), get_value("DeltaRampUp", t, np.inf)
                self.add_row([(1, flow), (-1, previous)], *ramps)
                previous = flow
                supply["Power", t].append((1, power))
                supply["Inertia", t].append((get_value("InertiaPower", t), power))
                net_outflows[get_value("StartArc"), t + get_value("UphillFlow")].append((1, flow))
                net_outflows[get_value("EndArc", 0, 1), t + get_value("DownhillFlow")].append(
                    (-1, flow)
                )
        final_volumes = []
        for reservoir in range(reservoir_count):
            lower, upper, inflows, initial = (
                self.get_table(block, key, reservoir_count)[reservoir]
                for key in ("MinVolumetric", "MaxVolumetric", "Inflows", "InitialVolumetric")
            )
            volumes = [self.add_variable(lower[t], upper[t]) for t in self.periods]
            final_volumes.append(volumes[-1])
            if initial[0] >= 0:
                volumes.append(self.add_variable(initial[0], initial[0]))
            for t in self.periods:
                terms = [(1, volumes[t]), (-1, volumes[t - 1]), *net_outflows[reservoir, t]]
                self.add_row(terms, inflows[t], inflows[t])
        return final_volumes

    def add_hydrosystem(self, block):
        count = block["dimensions"]["NumberHydroUnits"]
        volumes = [v for i in range(count) for v in self.add_hydro(block[f"HydroUnitBlock_{i}"])]
        if function := block.get("PolyhedralFunctionBlock"):
            cost = self.add_variable(function.get("PolyFunction_lb", -np.inf), cost=1)
            rows = zip(function["PolyFunction_A"][1], function["PolyFunction_b"][1], strict=True)
            for slopes, intercept in rows:
                self.add_row(
                    [(1, cost), *_negate_terms(zip(slopes, volumes, strict=True))], intercept
                )

    def add_battery(self, block):
        def get_value(name, default=0.0):
            return self.get_series(block, name, default)

        supply = self.add_generator(block)
        scale = block.get("Scale", 1.0)
        kappa = block.get("Kappa", 1.0)
        upper = kappa * get_value("MaxPower")
        lower = kappa * get_value("MinPower") if "MinPower" in block else -upper
        limits = zip(kappa * get_value("MinStorage"), kappa * get_value("MaxStorage"), strict=True)
        levels = [self.add_variable(*limit) for limit in limits]
        retention = get_value("StandingBatteryRho", 1).copy()
        if (initial := block.get("InitialStorage", 0)) >= 0:
            levels.append(self.add_variable(initial, initial))
            retention[0] = 1
        previous = self.add_variable(*[block.get("InitialPower", 0)] * 2)
        for t in self.periods:
            charge = self.add_variable(0, -lower[t], scale * get_value("Cost")[t])
            discharge = self.add_variable(0, upper[t], -scale * get_value("Cost")[t])
            power = self.add_variable(-np.inf)
            self.add_row([(1, power), (1, charge), (-1, discharge)], 0, 0)
            throughput = kappa * get_value("ConverterMaxPower", np.inf)[t]
            self.add_row([(1, charge), (1, discharge)], upper=throughput)
            ramps = -get_value("DeltaRampDown", np.inf)[t], get_value("DeltaRampUp", np.inf)[t]
            self.add_row([(1, power), (-1, previous)], *ramps)
            previous = power
            reserve_limits = [kappa * get_value(f"Max{product}Power")[t] for product in PRODUCTS]
            reserves = self.add_reserves(supply, t, reserve_limits)
            self.add_power_limits(power, reserves, [(lower[t], self.one)], [(upper[t], self.one)])
            terms = [(1, levels[t]), (-retention[t], levels[t - 1])]
            terms += [(-get_value("StoringBatteryRho", 1)[t], charge)]
            terms += [(get_value("ExtractingBatteryRho", 1)[t], discharge)]
            self.add_row(terms, -get_value("Demand")[t], -get_value("Demand")[t])
            supply["Power", t].append((1, power))

    def add_intermittent(self, block):
        supply = self.add_generator(block)
        lower, upper = (
            block.get("Kappa", 1) * self.get_series(block, key) for key in ("MinPower", "MaxPower")
        )
        costs = block.get("Scale", 1.0) * self.get_series(block, "ActivePowerCost")
        gamma = block.get("Gamma", 0)
        total = []
        for t in self.periods:
            power = self.add_variable(lower[t], upper[t], costs[t])
            reserves = [(1, r) for r in self.add_reserves(supply, t)]
            self.add_row([*reserves, (gamma, power)], upper=gamma * upper[t])
            self.add_row([*reserves, (-1, power)], upper=-lower[t])
            total.append((1, power))
            supply["Power", t].append((1, power))
            supply["Inertia", t].append((self.get_series(block, "InertiaPower")[t], power))
        self.add_row(total, block.get("MinGeneration", -np.inf), block.get("MaxGeneration", np.inf))

    def add_slack(self, block):
        supply = self.add_generator(block)
        keys = {product: (f"Max{product}Power", f"{product}Cost") for product in PRODUCTS}
        keys |= {"Power": ("MaxPower", "ActivePowerCost"), "Inertia": ("MaxInertia", "InertiaCost")}
        for product, names in keys.items():
            limits, costs = (self.get_series(block, name) for name in names)
            for t in self.periods:
                column = self.add_variable(min(limits[t], 0), max(limits[t], 0), costs[t])
                supply[product, t].append((1, column))

    def add_system(self):
        root = self.root
        sizes = root["dimensions"]
        node_count = sizes.get("NumberNodes", 1)
        nodes = self.get_vector(root, "GeneratorNode", len(self.generators)).astype(int)

        def sum_supply(product, t, is_included, rates=1.0):
            weights = is_included[nodes] * rates
            pairs = zip(weights, self.generators, strict=True)
            return [
                term for w, (s, supply) in pairs for term in _scale_terms(supply[product, t], w * s)
            ]

        demand = self.get_table(root, "ActivePowerDemand", node_count).copy()
        for t in self.periods:
            if block := root.get(f"NetworkBlock_{t}"):
                demand[:, t] = block["ActiveDemand"][1]
            imports = self.add_lines(t)
            for node in range(node_count):
                is_node = np.arange(node_count) == node
                terms = sum_supply("Power", t, is_node) + sum_supply("Offline", t, is_node)
                self.add_row(terms + imports[node], demand[node, t], demand[node, t])
            for product in (*PRODUCTS, "Inertia"):
                count = sizes.get(f"Number{product}Zones", 0)
                zones = self.get_vector(root, f"{product}Zones", node_count)
                for zone in set(zones.astype(int)) & set(range(count)):
                    requirement = self.get_table(root, f"{product}Demand", count)[zone, t]
                    self.add_row(sum_supply(product, t, zones == zone), requirement)
        budgets = iter(root.get("PollutantBudget", (0, []))[1])
        for pollutant in range(sizes.get("NumberPollutants", 0)):
            for zone in range(root["NumberPollutantZones"][1][pollutant]):
                is_included = root["PollutantZones"][1][pollutant] == zone
                rates = root["PollutantRho"][1][:, pollutant]
                terms = [sum_supply("Power", t, is_included, rates[t]) for t in self.periods]
                self.add_row([term for row in terms for term in row], upper=next(budgets))

    def add_lines(self, t):
        """Return the terms of each node's net import."""
        count = self.root["dimensions"].get("NumberLines", 0)
        imports = defaultdict(list)
        angles = defaultdict(lambda: self.add_variable(-np.inf))
        for line in range(count):

            def get_value(name, default=0.0, line=line):
                return self.get_table(self.root, name, count, default)[line, t]

            start, end = int(get_value("StartLine")), int(get_value("EndLine"))
            flow = self.add_variable(get_value("MinPowerFlow"), get_value("MaxPowerFlow"))
            magnitude = self.add_variable(cost=get_value("NetworkCost"))
            for sign in (1, -1):
                self.add_row([(1, magnitude), (sign, flow)], lower=0)
            if factor := get_value("LineSusceptance"):
                self.add_row([(1, flow), (-factor, angles[start]), (factor, angles[end])], 0, 0)
            imports[start].append((-1, flow))
            imports[end].append((1 if factor else get_value("Efficiency", 1), flow))
        return imports

    def solve(self):
        lower, upper, cost, integer = np.array(self.columns, float).T
        entries = [(i, j, a) for i, (terms, *_) in enumerate(self.rows) for a, j in terms]
        rows, columns, values = zip(*entries, strict=True)
        matrix = sparse.csr_array((values, (rows, columns)), (len(self.rows), len(cost)))
        result = optimize.milp(
            cost,
            constraints=(matrix, *np.array([row[1:] for row in self.rows], float).T),
            integrality=integer,
            bounds=(lower, upper),
            options={"mip_rel_gap": 1e-9},
        )
        assert result.status in (0, 2), result.message
        return result.fun


def _scale_terms(terms, factor):
    return [(factor * coefficient, column) for coefficient, column in terms]


def _negate_terms(terms):
    return _scale_terms(terms, -1)


def generate_root(seed, period_count=5):
    """Return a random `UCBlock` that may use every supported variable."""
    return _Sampler(seed, period_count).sample_root()


class _Sampler:
    def __init__(self, seed, period_count):
        self.random = np.random.default_rng(seed)
        self.period_count = period_count

    def sample_uniform(self, low, high, *shape):
        return self.random.uniform(low, high, shape).round(3)[()]

    def sample_series(self, low, high):
        if self.random.random() < 0.5:
            return self.sample_uniform(low, high)
        return (TIME,), self.sample_uniform(low, high, self.period_count)

    def sample_subset(self, probability=0.5, **variables):
        return {
            name: value for name, value in variables.items() if self.random.random() < probability
        }

    def sample_root(self):
        uniform = self.sample_uniform
        node_count = int(self.random.choice([1, 1, 3]))
        samplers = [self.sample_thermal] * 2 + [self.sample_battery, self.sample_intermittent]
        units = [sample() | self.sample_subset(0.15, Scale=2) for sample in samplers]
        valleys = [self.sample_valley(), self.sample_valley()]
        if self.random.random() < 0.5:
            units.append(self.sample_hydro_system(valleys))
        else:
            units += [valley | self.sample_subset(0.2, Scale=2) for valley in valleys]
        count = 4 + sum(valley["dimensions"]["NumberArcs"] for valley in valleys)
        nodes = [*self.random.integers(node_count, size=count), *np.arange(node_count).repeat(2)]
        for _ in range(node_count):
            units += [self.sample_slack(1), self.sample_slack(-1)]
        sizes = {"NumberNodes": node_count, "NumberGenerators": len(nodes)}
        variables = {"GeneratorNode": (("NumberGenerators",), nodes)}
        for product in self.sample_subset(0.7, Primary=1, Secondary=1, Inertia=1):
            count = sizes[f"Number{product}Zones"] = int(self.random.integers(1, 3))
            zones = self.random.integers(count + (node_count > 1), size=node_count)
            variables[f"{product}Zones"] = ("NumberNodes",), zones
            demand = uniform(0, 200 if product == "Inertia" else 25, count, self.period_count)
            variables[f"{product}Demand"] = (f"Number{product}Zones", TIME), demand
        if node_count > 1:
            sizes["NumberLines"] = 3
            variables |= self.sample_lines()
        if self.random.random() < 0.3:
            sizes |= {"NumberPollutants": 2, "TotalNumberPollutantZones": 3}
            rates = uniform(0, 1, self.period_count, 2, len(nodes))
            rates[..., -2 * node_count :] = 0
            zones = self.random.integers(2, size=(2, node_count))
            variables |= {
                "NumberPollutantZones": (("NumberPollutants",), [2, 1]),
                "PollutantZones": (("NumberPollutants", "NumberNodes"), zones),
                "PollutantBudget": (("TotalNumberPollutantZones",), uniform(250, 500, 3)),
                "PollutantRho": ((TIME, "NumberPollutants", "NumberGenerators"), rates),
            }
        override = {"ActiveDemand": (("NumberNodes",), uniform(50, 100, node_count))}
        variables |= self.sample_subset(0.2, NetworkBlock_1=override)
        demand = uniform(60, 320, node_count, self.period_count) / node_count
        return build_root(demand, units, sizes, **variables)

    def sample_lines(self):
        uniform = self.sample_uniform
        limits = uniform(10, 50, 3)
        values = {"StartLine": [0, 1, 2], "EndLine": [1, 2, 0], "MaxPowerFlow": limits}
        values["MinPowerFlow"] = -limits * self.random.choice([0.5, 1], 3)
        values |= self.sample_subset(
            LineSusceptance=uniform(1, 5, 3) * (self.random.random(3) < 0.8),
            NetworkCost=uniform(0, 5, 3),
            Efficiency=uniform(0.9, 1, 3),
        )
        return {name: (("NumberLines",), value) for name, value in values.items()}

    def sample_thermal(self):
        uniform = self.sample_uniform
        series = self.sample_series
        integers = self.random.integers
        block = {"type": "ThermalUnitBlock", "MaxPower": series(80, 100)}
        block |= {"dimensions": {"NumberIntervals": 2}}
        block["ChangeIntervals"] = ("NumberIntervals",), [integers(self.period_count - 1), 0]
        block["LinearTerm"] = ("NumberIntervals",), uniform(10, 60, 2)
        block |= self.sample_subset(
            0.7,
            MinPower=series(20, 30),
            ConstTerm=series(-50, 400),
            StartUpCost=uniform(0, 300),
            ShutDownCost=uniform(0, 100),
            MinUpTime=integers(4),
            MinDownTime=integers(4),
            InitUpDownTime=self.random.choice([-3, -2, -1, 1, 2, 3]),
            InitialPower=uniform(10, 70),
            DeltaRampUp=series(20, 50),
            DeltaRampDown=series(20, 50),
            StartUpLimit=series(30, 90),
            ShutDownLimit=series(30, 90),
            PrimaryRho=series(0, 0.2),
            SecondaryRho=series(0, 0.3),
            FixedConsumption=series(0, 8),
            InertiaCommitment=series(0, 80),
        )
        if self.random.random() < 0.4:
            block["dimensions"]["NumberStartUpTiers"] = 2
            block["StartUpTierDelay"] = ("NumberStartUpTiers",), [1, 3]
            block["StartUpTierCost"] = ("NumberStartUpTiers",), [10, 200]
        availability = [1, 1, *self.random.choice([0, 0.1, 0.7, 1], self.period_count - 2)]
        if self.random.random() < 0.1:
            return block | {"FixToMaximum": 1, "InitUpDownTime": 1, "InitialPower": 80}
        return block | self.sample_subset(0.25, Availability=((TIME,), availability))

    def sample_battery(self):
        series = self.sample_series
        block = {
            "type": "BatteryUnitBlock",
            "MaxPower": series(15, 30),
            "MinStorage": series(-5, 2),
        }
        block["MaxStorage"] = series(30, 50)
        period_length = self.random.choice([0.5, 1, 1, 2])
        block["StoringBatteryRho"] = series(0.7 * period_length, period_length)
        block["ExtractingBatteryRho"] = series(period_length, 1.2 * period_length)
        return block | self.sample_subset(
            MinPower=series(-25, -10),
            InitialStorage=self.random.choice([-1, 12]),
            StandingBatteryRho=series(0.9, 1),
            Demand=series(0, 1),
            MaxPrimaryPower=series(0, 6),
            MaxSecondaryPower=series(0, 6),
            DeltaRampUp=series(5, 15),
            DeltaRampDown=series(5, 15),
            InitialPower=self.sample_uniform(-3, 3),
            ConverterMaxPower=series(8, 25),
            Cost=series(0, 5),
            Kappa=self.sample_uniform(0.7, 1.5),
        )

    def sample_intermittent(self):
        series = self.sample_series
        return {"type": "IntermittentUnitBlock", "MaxPower": series(30, 70)} | self.sample_subset(
            MinPower=series(0, 10),
            Kappa=self.sample_uniform(0.7, 1.5),
            Gamma=self.sample_uniform(0.1, 1),
            ActivePowerCost=series(0, 60),
            InertiaPower=series(0, 2),
            MinGeneration=90,
            MaxGeneration=120,
        )

    def sample_slack(self, sign):
        series = self.sample_series
        block = {"type": "SlackUnitBlock", "MaxPower": sign * 500}
        block["ActivePowerCost"] = series(100, 200) if sign > 0 else series(-50, -5)
        for product in PRODUCTS:
            block |= {f"Max{product}Power": series(13, 20), f"{product}Cost": series(20, 90)}
        return block | {"MaxInertia": 150, "InertiaCost": series(1, 9)}

    def sample_valley(self):
        """Flows are of order 1e5 m³ per period, or of order 10 units of energy."""
        uniform = self.sample_uniform
        unit = self.random.choice([1e4, 1])
        count = int(self.random.integers(1, 4))
        starts = [*range(count), *self.random.integers(count, size=2)]
        arcs = [self.sample_arc(start, count, unit) for start in starts]
        slopes, constants = (
            np.concatenate([arc.pop(key) for arc in arcs]) for key in ("LinearTerm", "ConstantTerm")
        )
        sizes = {"NumberReservoirs": count, "NumberArcs": len(arcs), "Pieces": len(slopes)}
        block = {"type": "HydroUnitBlock", "dimensions": sizes}
        block |= {"LinearTerm": (("Pieces",), slopes), "ConstantTerm": (("Pieces",), constants)}
        for name in arcs[0]:
            values = np.array([arc[name] for arc in arcs]).T
            block[name] = (TIME, "NumberArcs")[-values.ndim :], values
        initial = np.where(self.random.random(count) < 0.1, -1, unit * uniform(10, 20, count))
        inflows = unit * uniform(2, 5, count, self.period_count)
        return block | {
            "InitialVolumetric": (("NumberReservoirs",), initial),
            "MinVolumetric": ((TIME,), unit * uniform(0, 5, self.period_count)),
            "MaxVolumetric": (("NumberReservoirs",), unit * uniform(20, 40, count)),
            "Inflows": (("NumberReservoirs", TIME), inflows),
        }

    def sample_arc(self, start, reservoir_count, unit):
        def sample_profile(low, high, probability=1.0, default=0.0):
            if self.random.random() > probability:
                return np.full(self.period_count, default)
            size = self.random.choice([1, self.period_count])
            return np.full(self.period_count, self.sample_uniform(low, high, size))

        kind = self.random.choice(["turbine", "turbine", "turbine", "exact", "spillway", "pump"])
        zeros = np.zeros(self.period_count)
        arc = {
            "StartArc": start,
            "EndArc": self.random.integers(start + 1, reservoir_count + 1),
            "DownhillFlow": self.random.choice([0, 0, 1, 2]),
            "MinFlow": unit * sample_profile(0, 1, 0.2),
            "MaxFlow": unit * sample_profile(8, 14),
            "MinPower": sample_profile(0, 1, 0.2),
            "MaxPower": sample_profile(12, 40),
            "DeltaRampUp": unit * sample_profile(3, 6, 0.3, 100.0),
            "DeltaRampDown": unit * sample_profile(3, 6, 0.3, 100.0),
            "InitialFlowRate": unit * self.sample_uniform(0, 3),
            "PrimaryRho": sample_profile(0, 0.2, 0.6),
            "SecondaryRho": sample_profile(0, 0.3, 0.6),
            "InertiaPower": self.sample_uniform(0, 2),
            "ActivePowerCost": self.sample_uniform(0, 10),
            "ExactFlowToPower": kind == "exact",
            "LinearTerm": [2 / unit],
            "ConstantTerm": [0],
        }
        if kind == "turbine":
            arc["LinearTerm"] = np.array([3, 2, self.random.choice([1, 0, -1])]) / unit
            arc["ConstantTerm"] = [self.random.choice([0, 0, 0, -1, 1]), 3, 16]
        if kind in ("spillway", "pump"):
            arc |= dict.fromkeys(("MinPower", "PrimaryRho", "SecondaryRho"), zeros)
        if kind == "spillway":
            arc["LinearTerm"] = [0]
        if kind == "pump":
            arc |= {"MinFlow": -arc["MaxFlow"], "MaxFlow": zeros, "MinPower": -arc["MaxPower"]}
            arc |= {"LinearTerm": [3.5 / unit], "DownhillFlow": 0}
        elif self.random.random() < 0.15:
            for name in ("MinFlow", "MaxFlow", "MinPower"):
                arc[name][2] = 0
        return arc | {"NumberPieces": len(arc["LinearTerm"])}

    def sample_hydro_system(self, valleys):
        initial = np.concatenate([valley["InitialVolumetric"][1] for valley in valleys])
        slopes = -self.sample_uniform(100, 1500, 3, len(initial)) / initial * (initial > 0)
        function = {
            "dimensions": {"PolyFunction_NumRow": 3, "PolyFunction_NumVar": len(initial)},
            "PolyFunction_A": (("PolyFunction_NumRow", "PolyFunction_NumVar"), slopes),
            "PolyFunction_b": (("PolyFunction_NumRow",), 1000 - 0.8 * slopes @ initial),
        }
        return {
            "type": "HydroSystemUnitBlock",
            "dimensions": {"NumberHydroUnits": len(valleys)},
            **{f"HydroUnitBlock_{index}": valley for index, valley in enumerate(valleys)},
            "PolyhedralFunctionBlock": function | self.sample_subset(PolyFunction_lb=1200),
        }
