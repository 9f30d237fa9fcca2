"""Seeded PyPSA networks, and PyPSA's reference solve."""

import logging
import warnings

import numpy as np
import pandas as pd
import pytest

from support.formats import Sampler

pypsa = pytest.importorskip("pypsa")
pypsa.options.general.allow_network_requests = False
for library in ("pypsa", "linopy"):
    logging.getLogger(library).setLevel(logging.ERROR)

PERIODS = 6


def solve_with_pypsa(network, **options):
    """Return PyPSA's optimum, or None if the network is infeasible."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status, _ = network.optimize(
            solver_name="highs", io_api="direct", mip_rel_gap=1e-9, output_flag=False, **options
        )
    return network.objective if status == "ok" else None


def build_basic_network(sampler, buses=("a",), hours=1):
    """Return unconnected buses, each with a load, wind, gas, load shedding and a surplus sink."""
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=PERIODS, freq=f"{hours * 60}min"))
    network.snapshot_weightings *= hours
    network.add("Carrier", ["AC", "DC"])
    for bus in buses:
        network.add("Bus", bus, v_nom=sampler.draw_choice(220, 380))
        network.add("Load", bus, bus=bus, p_set=sampler.draw_uniform(20, 120, PERIODS))
        available = sampler.draw_uniform(0, 1, PERIODS)
        network.add("Generator", f"wind {bus}", bus=bus, p_nom=40, p_max_pu=available)
        costs = sampler.draw_uniform(20, 90, PERIODS)
        network.add("Generator", f"gas {bus}", bus=bus, p_nom=70, marginal_cost=costs)
        network.add("Generator", f"shed {bus}", bus=bus, p_nom=5e5, sign=1e-3, marginal_cost=0.3)
        network.add("Generator", f"dump {bus}", bus=bus, p_nom=500, sign=-1, marginal_cost=50)
    return network


def build_meshed_network(sampler):
    network = build_basic_network(sampler, "abcd")
    for ends in ("ab", "bc", "cd", "da", "ac"):
        limit = {
            "s_nom": sampler.draw_uniform(5, 30),
            "s_max_pu": sampler.draw_uniform(0.6, 1, PERIODS),
        }
        network.add(
            "Line", ends, bus0=ends[0], bus1=ends[1], x=sampler.draw_uniform(1, 9), r=0.1, **limit
        )
    return network


def build_transformer_network(sampler):
    """Adds a transformer that shares a line's name, and a line of a standard type."""
    network = build_meshed_network(sampler)
    for name, ends in (("ab", "bd"), ("t", "ca")):
        data = {"x": 0.002, "r": 1e-4, "b": 0.01, "tap_ratio": sampler.draw_uniform(0.8, 1.2)}
        network.add("Transformer", name, bus0=ends[0], bus1=ends[1], s_nom=25, **data)
    standard = {"type": "Al/St 240/40 4-bundle 380.0", "length": 30, "num_parallel": 2}
    network.add("Line", "typed", bus0="b", bus1="c", s_nom=20, **standard)
    network.add("Line", "retired", bus0="b", bus1="d", x=1, s_nom=99, active=False)
    return network


def build_link_network(sampler):
    """Return an AC bus joined to a DC ring by lossy links, and an isolated bus."""
    network = build_basic_network(sampler, "abcde")
    network.buses.loc[["b", "c", "d"], "carrier"] = "DC"
    for ends in ("bc", "cd", "db"):
        network.add("Line", ends, bus0=ends[0], bus1=ends[1], r=sampler.draw_uniform(1, 9), s_nom=9)
    losses = sampler.draw_uniform(0.8, 0.95, PERIODS)
    network.add("Link", "out", bus0="a", bus1="b", p_nom=25, efficiency=losses, marginal_cost=1)
    network.add("Link", "both", bus0="c", bus1="a", p_nom=15, p_min_pu=-0.7, efficiency=0.9)
    fixed = [4.0] + [np.nan] * (PERIODS - 1)
    network.add("Link", "contract", bus0="d", bus1="a", p_nom=6, p_set=fixed)
    return network


def build_storage_network(sampler, hours=1):
    network = build_basic_network(sampler, "a", hours)
    unset = [np.nan] * (PERIODS - 1)
    for cyclic in (False, True):
        shared = {
            "bus": "a",
            "standing_loss": 0.03,
            "marginal_cost": sampler.draw_uniform(0, 3, PERIODS),
        }
        network.add(
            "StorageUnit",
            f"cyclic {cyclic}",
            p_nom=15,
            p_min_pu=-0.8,
            max_hours=3,
            cyclic_state_of_charge=cyclic,
            state_of_charge_initial=0 if cyclic else 20,
            efficiency_store=0.9,
            efficiency_dispatch=sampler.draw_uniform(0.8, 1, PERIODS),
            inflow=sampler.draw_uniform(0, 25, PERIODS),
            spill_cost=2,
            marginal_cost_storage=0.1,
            **shared,
            **sampler.draw_subset(state_of_charge_set=[*unset, 12.0], p_set=[2.0, *unset]),
        )
        network.add(
            "Store",
            f"cyclic {cyclic}",
            e_nom=30,
            e_min_pu=sampler.draw_choice(-0.2, 0.1),
            e_max_pu=sampler.draw_uniform(0.7, 1, PERIODS),
            e_cyclic=cyclic,
            e_initial=0 if cyclic else 15,
            marginal_cost_storage=0.2,
            **shared,
            **sampler.draw_subset(e_set=[*unset, 9.0], p_set=[-1.0, *unset]),
        )
    return network


def build_ramp_network(sampler):
    network = build_basic_network(sampler, "a", 0.5)
    for index in range(3):
        limits = {"p_nom": 40, "p_min_pu": 0.1, "ramp_limit_up": sampler.draw_uniform(0.05, 0.3)}
        optional_attributes = sampler.draw_subset(
            ramp_limit_down=sampler.draw_uniform(0.05, 0.3, PERIODS), p_init=20.0
        )
        cost = sampler.draw_uniform(5, 60)
        network.add(
            "Generator",
            f"slow {index}",
            bus="a",
            marginal_cost=cost,
            **limits,
            **optional_attributes,
        )
    return network


CONVEX_NETWORK_BUILDERS = {
    "one bus": build_basic_network,
    "meshed": build_meshed_network,
    "transformers": build_transformer_network,
    "links and islands": build_link_network,
    "storage": build_storage_network,
    "storage, 3 h": lambda sampler: build_storage_network(sampler, 3),
    "ramps, half hours": build_ramp_network,
}


def build_committable_network(seed, count=8):
    """Return `count` buses, each with a random committable unit and volatile prices."""
    sampler = Sampler(seed)
    buses = [f"bus {index}" for index in range(count)]
    network = build_basic_network(sampler, "", sampler.draw_choice(1, 0.5, 2))
    network.add("Bus", buses)
    for bus in buses:
        prices = [
            sampler.draw_choice(-40, 10, 60, 90) + sampler.draw_uniform(0, 5)
            for _ in range(PERIODS)
        ]
        market = {"p_nom": 200, "p_min_pu": -1, "marginal_cost": prices}
        network.add("Generator", f"market {bus}", bus=bus, **market)
        network.add(
            "Generator", f"unit {bus}", bus=bus, committable=True, **_draw_committable_unit(sampler)
        )
    network.add("Link", "tie", bus0=buses[0], bus1=buses[1], p_nom=5)
    return network


def _draw_committable_unit(sampler):
    def draw_ramp():
        partial_limits = [np.nan, np.nan] + [
            sampler.draw_choice(np.nan, 0.2, 0.4) for _ in range(PERIODS - 2)
        ]
        return sampler.draw_choice(
            sampler.draw_uniform(0.15, 0.5), sampler.draw_uniform(0.15, 0.5), partial_limits
        )

    outage = [1, 1, 1, 1, sampler.draw_choice(0, 0.8), 1]
    initial_state = sampler.draw_choice(
        {}, {"up_time_before": 2}, {"up_time_before": 0}, {"down_time_before": 1}
    )
    return {
        "p_nom": 100,
        "p_min_pu": sampler.draw_uniform(0, 0.3),
        "marginal_cost": sampler.draw_uniform(20, 50, PERIODS),
        **initial_state,
        **sampler.draw_subset(0.2, p_max_pu=outage, p_set=[np.nan] * (PERIODS - 1) + [30.0]),
        **sampler.draw_subset(
            start_up_cost=sampler.draw_uniform(0, 500),
            shut_down_cost=sampler.draw_uniform(0, 200),
            stand_by_cost=sampler.draw_uniform(0, 200, PERIODS),
            min_up_time=sampler.draw_choice(2, 3),
            min_down_time=sampler.draw_choice(2, 3),
            ramp_limit_up=draw_ramp(),
            ramp_limit_down=draw_ramp(),
            ramp_limit_start_up=sampler.draw_uniform(0.3, 0.8),
            ramp_limit_shut_down=sampler.draw_uniform(0.3, 0.8),
            p_init=sampler.draw_uniform(30, 90),
        ),
    }
