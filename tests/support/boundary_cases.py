"""Seeded PyPSA and Egret cases whose values equal their limits up to rounding error.

Each unit trades with its own unlimited market. So one solve by the source tool tests many units,
and there is no duality gap.
"""

import numpy as np

from support.formats import Sampler, make_time_series

PERIODS = 6
PER_UNIT_VALUES = (0.07, 0.14, 0.28, 0.29, 0.55, 0.57, 0.58)
"""Times 100, each of these is just above or just below a whole number."""


def _draw_prices(sampler):
    return [
        sampler.draw_choice(-40, 10, 60, 90) + sampler.draw_uniform(0, 5) for _ in range(PERIODS)
    ]


def _set_random_period(sampler, value, default=np.nan):
    return np.where(np.arange(PERIODS) == sampler.draw_choice(*range(PERIODS)), value, default)


def draw_pypsa_generator(sampler):
    capacity = sampler.draw_choice(100, 100, 70, 300)
    low = sampler.draw_choice(*PER_UNIT_VALUES)
    step = sampler.draw_choice(*PER_UNIT_VALUES[:4])
    boundary_values = [low, round(low + step, 2), round(1 - step, 2), 1.0]

    def draw_output():
        return round(capacity * sampler.draw_choice(low, *boundary_values), 6)

    return {
        "p_nom": capacity,
        "p_min_pu": low,
        "committable": sampler.draw_choice(True, True, True, False),
        "marginal_cost": sampler.draw_uniform(20, 50),
        **sampler.draw_choice(
            {}, {"up_time_before": 2}, {"up_time_before": 0}, {"down_time_before": 1}
        ),
        **sampler.draw_subset(
            0.15,
            p_max_pu=_set_random_period(sampler, sampler.draw_choice(0, *boundary_values), 1),
            p_set=_set_random_period(sampler, draw_output()),
            sign=sampler.draw_choice(0.001, 3),
        ),
        **sampler.draw_subset(
            start_up_cost=sampler.draw_uniform(0, 500),
            shut_down_cost=sampler.draw_uniform(0, 200),
            stand_by_cost=sampler.draw_uniform(0, 200),
            min_up_time=sampler.draw_choice(1, 2, 3),
            min_down_time=sampler.draw_choice(1, 2, 3),
            ramp_limit_up=sampler.draw_choice(step, round(1 - low, 2)),
            ramp_limit_down=sampler.draw_choice(step, round(1 - low, 2)),
            ramp_limit_start_up=sampler.draw_choice(*boundary_values),
            ramp_limit_shut_down=sampler.draw_choice(*boundary_values),
            p_init=draw_output(),
        ),
    }


def draw_pypsa_storage(sampler):
    capacity = sampler.draw_choice(100, 70)
    per_unit = sampler.draw_choice(*PER_UNIT_VALUES)
    boundary_value = round(capacity * per_unit, 6)
    shared = sampler.draw_subset(marginal_cost=sampler.draw_uniform(0, 3), standing_loss=0.02)
    if sampler.draw_choice(True, False):
        data = {
            "e_nom": capacity,
            sampler.draw_choice("e_min_pu", "e_max_pu"): per_unit,
            "e_initial": boundary_value,
        }
        return "Store", data | shared | sampler.draw_subset(
            e_set=_set_random_period(sampler, boundary_value), e_cyclic=True
        )
    data = {"p_nom": capacity, "p_max_pu": per_unit, "max_hours": sampler.draw_choice(per_unit, 4)}
    fixed = sampler.draw_choice(
        {"state_of_charge_set": _set_random_period(sampler, boundary_value)},
        {"p_set": _set_random_period(sampler, boundary_value)},
    )
    optional_attributes = sampler.draw_subset(
        inflow=9, efficiency_store=0.9, cyclic_state_of_charge=True
    )
    return "StorageUnit", data | shared | fixed | optional_attributes | {
        "state_of_charge_initial": boundary_value
    }


def add_pypsa_markets(network, seed, units):
    """Add each (kind, attributes) at a bus of its name, with a market that has no limit."""
    sampler = Sampler(seed)
    buses = list(units)
    network.set_snapshots(range(PERIODS))
    network.snapshot_weightings *= sampler.draw_choice(1, 0.5, 1 / 3, 2)
    network.add("Bus", buses)
    prices = np.transpose([_draw_prices(sampler) for _ in buses])
    market = {"p_nom": np.inf, "p_min_pu": -1, "marginal_cost": prices}
    network.add("Generator", [f"market {bus}" for bus in buses], bus=buses, **market)
    for bus, (kind, attributes) in units.items():
        network.add(kind, bus, bus=bus, **attributes)
    return network


def add_pypsa_grid(network, seed):
    """Add islands with mixed carriers, idle phase shifts, and capacities that vary or are inf."""
    sampler = Sampler(seed)
    network.set_snapshots(range(PERIODS))
    rings = [[f"{ring}{corner}" for corner in "abcd"] for ring in range(3)]
    buses = sampler.rng.permutation(np.ravel(rings)).tolist()
    network.add(
        "Bus", buses, carrier=[sampler.draw_choice("AC", "DC", "electricity") for _ in buses]
    )
    network.add("Load", buses, bus=buses, p_set=sampler.draw_uniform(20, 90, len(buses)))
    costs = np.transpose([sampler.draw_uniform(10, 90, PERIODS) for _ in buses])
    capacities = [sampler.draw_choice(90, 150, np.inf) for _ in buses]
    network.add("Generator", buses, bus=buses, p_nom=capacities, marginal_cost=costs)
    for a, b, c, d in rings:
        impedances = {key: sampler.draw_uniform(0.1, 0.9, 3) for key in "xr"}
        limits = [sampler.draw_choice(10, 30, np.inf) for _ in range(3)]
        network.add("Line", [a, b, c], bus0=[a, b, c], bus1=[b, c, a], s_nom=limits, **impedances)
        parallel_names = [f"{d}{index}" for index in range(sampler.draw_choice(1, 2))]
        data = {"x": 0.1, "r": 0.02, "s_nom": 15, "phase_shift": sampler.draw_choice(30, 150)}
        network.add("Transformer", parallel_names, bus0=c, bus1=d, **data)
    shares = _set_random_period(sampler, 0, 1)
    network.add("Link", "wide", bus0="0a", bus1="1b", p_nom=np.inf, p_max_pu=shares, efficiency=0.9)
    network.add("Store", "vast", bus="2a", e_nom=np.inf, standing_loss=0.1)
    network.add("Generator", "wind", bus="1c", p_nom=99)
    for table, key, name in (("generators", "p_nom", "wind"), ("lines", "s_nom", "0a")):
        series = network.snapshot_weightings[[]].assign(
            **{name: sampler.draw_uniform(5, 40, PERIODS)}
        )
        network.components[table].dynamic[key] = series.rename_axis(columns="name")
    return network


def _draw_egret_generator(sampler, hours):
    low = sampler.draw_choice(5.7, 14.1, 28.3)
    high = sampler.draw_choice(57.1, 70.7)
    ramp = sampler.draw_choice(8.6, 17.1, 28.7, 200)
    min_down = sampler.draw_choice(0.5, 1, 1.5, 2, 3, 7)
    capacity = sampler.draw_choice(low, round(low + ramp / 2, 6), high)
    boundary_output = min(round(low + hours * (capacity - low), 9), high)
    status = sampler.draw_choice(0.25, 0.5, 1, 1.5, 2.5, 3, 5, min_down) * sampler.draw_choice(
        1, -1
    )
    lags = np.cumsum(
        [min_down, sampler.draw_choice(0.5, 1, 2), sampler.draw_choice(0.5, 1, 3)]
    ).tolist()
    points = [
        [low, sampler.draw_uniform(100, 300)],
        [40, 450],
        [high, sampler.draw_uniform(1700, 2200)],
    ]
    return {
        "generator_type": "thermal",
        "p_min": low,
        "p_max": high,
        "ramp_up_60min": ramp,
        "ramp_down_60min": ramp,
        "min_up_time": sampler.draw_choice(0, 0.5, 1, 2, 3),
        "min_down_time": min_down,
        "initial_status": status,
        "initial_p_output": sampler.draw_choice(low, boundary_output, boundary_output, high)
        * (status > 0),
        "p_cost": {"data_type": "cost_curve", "cost_curve_type": "piecewise", "values": points},
        "startup_cost": [*zip(lags, (20, sampler.draw_uniform(50, 200), 400), strict=True)][
            : sampler.draw_choice(1, 2, 3)
        ],
        **sampler.draw_subset(0.7, startup_capacity=capacity, shutdown_capacity=capacity),
        **sampler.draw_subset(0.3, shutdown_cost=sampler.draw_uniform(0, 50)),
    }


def generate_egret_market(seed, count=8):
    """One bus with a shunt, a market with no limit, and perhaps a reserve requirement."""
    sampler = Sampler(seed)
    minutes = sampler.draw_choice(60, 30, 20, 120)
    generators = {
        f"g{index}": _draw_egret_generator(sampler, minutes / 60) for index in range(count)
    }
    market = {"p_min": -2000, "p_max": 2000, "p_cost": make_time_series(_draw_prices(sampler))}
    generators["market"] = {"generator_type": "renewable", **market}
    return {
        "system": {
            "time_keys": [str(t + 1) for t in range(PERIODS)],
            "time_period_length_minutes": minutes,
            "baseMVA": sampler.draw_choice(1.0, 100.0),
            "reference_bus": "a",
            "reference_bus_angle": 0.0,
            "load_mismatch_cost": 1000,
            "reserve_shortfall_cost": 25,
            "reserve_requirement": sampler.draw_choice(
                0, make_time_series([sampler.draw_choice(0, 5, 60) for _ in range(PERIODS)])
            ),
        },
        "elements": {
            "bus": {"a": {"base_kv": 300}},
            "load": {"city": {"bus": "a", "p_load": 100}},
            "shunt": {"leak": {"bus": "a", "shunt_type": "fixed", "gs": 7.0, "bs": 0.0}},
            "generator": {name: {"bus": "a", **data} for name, data in generators.items()},
        },
    }
