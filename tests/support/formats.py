"""Seeded documents in other tools' formats, and functions that read and solve them."""

import itertools
import json
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import steadyprice
from steadyprice.formulation import load_highs
from steadyprice.recovery import Market

# Every real file, with the features for which it is refused.
REAL_FILES = {
    "egret/test_case_1.json": [],
    "egret/test_case_2.json": [],
    "egret/test_case_3.json": [],
    "egret/test_case_4.json": [],
    "egret/test_case_5.json": [],
    "egret/test_scuc_masked.json": [],
    "egret/tiny_uc_1.json": [],
    "egret/tiny_uc_2.json": [],
    "egret/tiny_uc_3.json": ["dual-fuel"],
    "egret/tiny_uc_6.json": [],
    "egret/tiny_uc_9.json": [],
    "egret/tiny_uc_10.json": [],
    "egret/tiny_uc_11.json": ["startup-curves"],
    "egret/tiny_uc_tc.json": [],
    "egret/tiny_uc_tc_2.json": [],
    "egret/tiny_uc_tc_3.json": [],
    "egret/tiny_uc_tc_5.json": [],
    "egret/tiny_uc_tc_7.json": [],
    "egret/tiny_uc_tc_9.json": [],
    "egret/tiny_uc_tc_10.json": [],
    "ucjl/10_0_1_w.json.gz": [],
    "ucjl/200_0_1_w.json.gz": [],
    "ucjl/UC_168h_199g.json.gz": [],
    "ucjl/UC_24h_1888g.json.gz": [],
    "ucjl/aelmp_simple.json.gz": [],
    "ucjl/case14.json.gz": [],
    "ucjl/case14-fixed-status.json.gz": [],
    "ucjl/case14-flex.json.gz": [],
    "ucjl/case14-profiled.json.gz": [],
    "ucjl/case14-storage.json.gz": [],
    "ucjl/case14-sub-hourly.json.gz": [],
    "ucjl/lmp_simple_test_1.json.gz": [],
    "ucjl/lmp_simple_test_2.json.gz": [],
    "ucjl/lmp_simple_test_3.json.gz": [],
    "ucjl/lmp_simple_test_4.json.gz": [],
    "ucjl/matpower-case30.json.gz": [],
    "ucjl/matpower-case118.json.gz": [],
    "ucjl/matpower-case300.json.gz": [],
    "ucjl/ucjl-0.2.json.gz": [],
    "ucjl/ucjl-0.3.json.gz": [],
}


def read_document(directory, document, **options):
    path = directory / "case.json"
    path.write_text(json.dumps(document))
    return steadyprice.read_case(path, **options)


def read_without_warnings(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", steadyprice.CaseWarning)
        return steadyprice.read_case(path, **options)


def list_refused_features(read_case):
    """Assert that `read_case()` fails on unsupported features, and return their names."""
    with pytest.raises(steadyprice.InputError, match="does not model") as error_info:
        read_case()
    return sorted(re.findall(r"--ignore ([\w-]+)", str(error_info.value)))


def solve_highs_model(solver, gap=1e-9):
    """Return the optimum of a HiGHS model, or None if it is infeasible."""
    solver.setOptionValue("mip_rel_gap", gap)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus())
    assert status in ("Optimal", "Infeasible")
    return solver.getObjectiveValue() if status == "Optimal" else None


def solve_milp(case, gap=1e-9):
    return solve_highs_model(load_highs(Market.of(case).formulation), gap)


def solve_with_egret(path):
    """Return the optimum of Egret's default model, with all its lazy flow limits added."""
    models = pytest.importorskip("egret.models.unit_commitment")
    from egret.common.lazy_ptdf_utils import add_violations
    from egret.data.model_data import ModelData
    from pyomo.environ import SolverFactory, value

    model = models.create_tight_unit_commitment_model(ModelData.read(str(path)))
    no_flows = SimpleNamespace(PFV=None, PFV_I=None)
    for t, block in model.TransmissionBlock.items():
        ptdf = block._PTDF
        rated = np.flatnonzero(np.isfinite(ptdf.contingency_limits_array))
        limits = SimpleNamespace(
            branch_lazy_violations=range(len(ptdf.branches_keys)),
            interface_lazy_violations=range(len(ptdf.interface_keys)),
            contingency_lazy_violations=itertools.product(ptdf.contingency_compensators, rated),
        )
        add_violations(
            limits, no_flows, block, model.model_data, None, model._ptdf_options, ptdf, t
        )
    SolverFactory("appsi_highs").solve(model, options={"mip_rel_gap": 1e-9})
    return value(model.TotalCostObjective)


class Sampler:
    """Seeded draws as plain Python values."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def draw_uniform(self, low, high, count=None):
        return np.round(self.rng.uniform(low, high, count), 2).tolist()

    def draw_choice(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def draw_subset(self, probability=0.5, **members):
        """Return the members, each included with `probability`."""
        return {key: value for key, value in members.items() if self.rng.random() < probability}


def generate_ucjl_document(seed):
    """Return a three-bus ring with every supported feature of format 0.4."""
    sampler = Sampler(seed)
    periods = 6
    step = sampler.draw_choice(60, 30)

    def draw_series(low, high):
        return sampler.draw_choice(
            sampler.draw_uniform(low, high), sampler.draw_uniform(low, high, periods)
        )

    def draw_thermal():
        low = sampler.draw_uniform(5, 30)
        on = sampler.draw_choice(True, False)
        min_down = sampler.draw_choice(1, 2)
        unfixed = [None] * (periods - 1)
        return {
            "Type": "Thermal",
            "Bus": sampler.draw_choice("a", "b", "c"),
            "Production cost curve (MW)": [low, low + 20, draw_series(60, 80)],
            "Production cost curve ($)": [
                draw_series(300, 400),
                600,
                sampler.draw_uniform(1500, 3000),
            ],
            "Initial status (h)": sampler.draw_choice(1, 2, 5) * (1 if on else -1),
            "Initial power (MW)": sampler.draw_uniform(low, 55) if on else 0,
            "Minimum downtime (h)": min_down,
            "Startup delays (h)": [min_down, min_down + 1],
            "Startup costs ($)": [sampler.draw_uniform(0, 100), sampler.draw_uniform(100, 400)],
            **sampler.draw_subset(
                0.7,
                **{
                    "Minimum uptime (h)": sampler.draw_choice(1, 2),
                    "Ramp up limit (MW)": sampler.draw_uniform(5, 30),
                    "Ramp down limit (MW)": sampler.draw_uniform(20, 30),
                    "Startup limit (MW)": sampler.draw_uniform(low, 60),
                    "Shutdown limit (MW)": sampler.draw_uniform(low, 40),
                    "Reserve eligibility": ["r1"],
                    "Commitment status": [*unfixed, sampler.draw_choice(None, True)],
                },
            ),
        }

    def draw_line(source, target):
        return {
            "Source bus": source,
            "Target bus": target,
            "Susceptance (S)": sampler.draw_uniform(5, 30),
            "Normal flow limit (MW)": draw_series(10, 50),
            **sampler.draw_subset(**{"Flow limit penalty ($/MW)": draw_series(5, 50)}),
        }

    wind = {"Type": "Profiled", "Bus": "b", "Cost ($/MW)": draw_series(0, 9)}
    return {
        "Parameters": {
            "Version": "0.4",
            "Time horizon (min)": periods * step,
            "Time step (min)": step,
            "Power balance penalty ($/MW)": draw_series(60, 200),
        },
        "Buses": {bus: {"Load (MW)": sampler.draw_uniform(15, 70, periods)} for bus in "abc"},
        "Generators": {
            **{f"g{index}": draw_thermal() for index in range(4)},
            "wind": {**wind, "Maximum power (MW)": sampler.draw_uniform(0, 60, periods)},
        },
        "Storage units": {
            "battery": {
                "Bus": "c",
                "Maximum level (MWh)": draw_series(30, 40),
                "Initial level (MWh)": 20,
                "Last period minimum level (MWh)": 10,
                "Charge cost ($/MW)": draw_series(0, 2),
                "Discharge cost ($/MW)": draw_series(0, 2),
                "Minimum charge rate (MW)": sampler.draw_choice(0, 4),
                "Maximum charge rate (MW)": draw_series(10, 20),
                "Minimum discharge rate (MW)": sampler.draw_choice(0, 4),
                "Maximum discharge rate (MW)": draw_series(10, 20),
                "Charge efficiency": draw_series(0.8, 1),
                "Discharge efficiency": draw_series(0.8, 1),
                "Loss factor": draw_series(0, 0.05),
                "Allow simultaneous charging and discharging": sampler.draw_choice(True, False),
            }
        },
        "Price-sensitive loads": {
            "smelter": {
                "Bus": "a",
                "Demand (MW)": draw_series(10, 40),
                "Revenue ($/MW)": draw_series(5, 70),
            }
        },
        "Transmission lines": {ends: draw_line(*ends) for ends in ("ab", "bc", "ca")},
        "Reserves": {
            "r1": {
                "Type": "spinning",
                "Amount (MW)": draw_series(10, 40),
                "Shortfall penalty ($/MW)": sampler.draw_uniform(20, 60),
            }
        },
    }


def make_time_series(values):
    return {"data_type": "time_series", "values": values}


def generate_egret_document(seed):
    """Return a three-bus ring with every supported element kind."""
    sampler = Sampler(seed)
    periods = 6

    def draw_series(low, high):
        return sampler.draw_choice(
            sampler.draw_uniform(low, high),
            make_time_series(sampler.draw_uniform(low, high, periods)),
        )

    def draw_curve(kind, scale):
        points = [
            [20, sampler.draw_uniform(300, 400)],
            [40, 700],
            [70, sampler.draw_uniform(1400, 2500)],
        ]
        values = [[mw, cost / scale] for mw, cost in points]
        return {"data_type": kind, f"{kind}_type": "piecewise", "values": values}

    def draw_thermal():
        on = sampler.draw_choice(True, False)
        min_down = sampler.draw_choice(1, 2)
        terms = {
            "0": sampler.draw_uniform(50, 200),
            "1": sampler.draw_uniform(10, 30),
            "2": sampler.draw_uniform(0, 0.2),
        }
        lags = [
            [min_down, sampler.draw_uniform(10, 100)],
            [min_down + 1.4, sampler.draw_uniform(110, 400)],
        ]
        polynomial = {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": terms}
        curves = make_time_series([draw_curve("cost_curve", 1) for _ in range(periods)])
        direct_costs = {
            "p_cost": sampler.draw_choice(polynomial, draw_curve("cost_curve", 1), curves),
            "startup_cost": sampler.draw_choice(lags, 80),
        }
        fuel_costs = {"p_fuel": draw_curve("fuel_curve", 3), "fuel_cost": 3.5, "startup_fuel": lags}
        return {
            "generator_type": "thermal",
            "bus": sampler.draw_choice("a", "b", "c"),
            "p_min": draw_series(15, 25),
            "p_max": draw_series(65, 75),
            "ramp_up_60min": sampler.draw_uniform(25, 50),
            "ramp_down_60min": sampler.draw_uniform(25, 50),
            "min_up_time": sampler.draw_choice(0, 1, 1.7),
            "min_down_time": min_down,
            "initial_status": sampler.draw_choice(0.7, 1, 1.8, 5) * (1 if on else -1),
            "initial_p_output": sampler.draw_uniform(25, 55) if on else 0,
            **sampler.draw_choice(direct_costs, fuel_costs),
            **sampler.draw_subset(
                startup_capacity=sampler.draw_uniform(25, 60),
                shutdown_capacity=sampler.draw_uniform(25, 60),
                shutdown_cost=sampler.draw_uniform(0, 50),
                non_fuel_startup_cost=sampler.draw_uniform(0, 50),
                non_fuel_no_load_cost=sampler.draw_uniform(0, 50),
                fixed_commitment=make_time_series(
                    [None] * (periods - 1) + [sampler.draw_choice(None, 1)]
                ),
            ),
        }

    def draw_branch(source, target):
        transformer = {
            "branch_type": "transformer",
            "transformer_tap_ratio": sampler.draw_uniform(0.7, 1.3),
            "transformer_phase_shift": 0,
        }
        return {
            "from_bus": source,
            "to_bus": target,
            "reactance": sampler.draw_uniform(0.05, 0.3),
            "resistance": 0.0,
            "charging_susceptance": 0.0,
            "rating_long_term": sampler.draw_uniform(10, 50),
            **sampler.draw_choice({"branch_type": "line"}, transformer),
            **sampler.draw_subset(violation_penalty=sampler.draw_uniform(5, 50)),
        }

    base_mva = sampler.draw_choice(1.0, 100.0)
    reserve = draw_series(10, 40) if seed % 3 else 0
    distribution = {"data_type": "load_distribution_factor", "values": {"a": 0.3, "b": 0.7}}
    ramps = {
        f"ramp_{direction}_{mode}_60min": sampler.draw_uniform(6, 30)
        for direction in ("up", "down")
        for mode in ("input", "output")
    }
    return {
        "system": {
            "time_keys": [f"step {t}" for t in range(periods)],
            "time_period_length_minutes": sampler.draw_choice(60, 30),
            "baseMVA": base_mva,
            "reference_bus": "a",
            "reference_bus_angle": 0.0,
            "load_mismatch_cost": sampler.draw_uniform(100, 300),
            "reserve_requirement": reserve,
            **sampler.draw_subset(reserve_shortfall_cost=sampler.draw_uniform(20, 60)),
        },
        "elements": {
            "bus": {bus: {"base_kv": 300} for bus in "abc"},
            "load": {
                "city": {
                    "bus": distribution,
                    "p_load": make_time_series(sampler.draw_uniform(30, 190, periods)),
                },
                "g0": {"bus": "c", "p_load": draw_series(10, 40), "p_price": draw_series(5, 60)},
                "closed": {"bus": "c", "p_load": 500, "in_service": False},
            },
            "shunt": {"leak": {"bus": "b", "shunt_type": "fixed", "gs": 2.0, "bs": 0.0}},
            "generator": {
                **{f"g{index}": draw_thermal() for index in range(4)},
                "wind": {
                    "generator_type": "renewable",
                    "bus": "b",
                    "p_min": draw_series(0, 10),
                    "p_max": draw_series(10, 60),
                    "p_cost": draw_series(0, 9),
                },
            },
            "storage": {
                "battery": {
                    "bus": "c",
                    "energy_capacity": 40,
                    "max_charge_rate": 15,
                    "max_discharge_rate": 20,
                    **ramps,
                    **sampler.draw_subset(
                        charge_efficiency=0.9,
                        discharge_efficienty=0.85,
                        retention_rate_60min=0.95,
                        minimum_state_of_charge=0.2,
                        initial_state_of_charge=0.6,
                        end_state_of_charge=0.3,
                        initial_discharge_rate=5 * (base_mva == 1),  # Egret does not scale this.
                        charge_cost=1,
                        discharge_cost=2,
                    ),
                }
            },
            "branch": {ends: draw_branch(*ends) for ends in ("ab", "bc", "ca")},
            "dc_branch": {
                "cable": {
                    "from_bus": "a",
                    "to_bus": "c",
                    "rating_long_term": sampler.draw_uniform(2, 10),
                    "planned_outage": make_time_series([True] + [False] * (periods - 1)),
                }
            },
        },
    }


SERVICES = """regulation_up regulation_down spinning_reserve non_spinning_reserve
    supplemental_reserve flexible_ramp_up flexible_ramp_down""".split()  # noqa: SIM905


def make_services_document(seed):
    """Odd seeds need a `ServiceUnit`, and even seeds only a `ThermalUnit`."""
    document = generate_egret_document(seed)
    sampler = Sampler(seed + 100)
    system = document["system"]
    elements = document["elements"]

    def draw_requirements(max_requirement, probability):
        candidates = {
            f"{service}_requirement": make_time_series(sampler.draw_uniform(0, max_requirement, 6))
            for service in SERVICES
        }
        # Egret needs both directions of a service, so whole families are selected.
        families = {key.split("_")[0] for key in sampler.draw_subset(probability, **candidates)}
        return {key: value for key, value in candidates.items() if key.split("_")[0] in families}

    system |= draw_requirements(9, 0.8) | sampler.draw_subset(regulation_penalty_price=70)
    system["reserve_ramping_constraints"] = bool(seed % 2)
    elements |= {
        "area": {"north": draw_requirements(4, 0.5)},
        "zone": {"city": draw_requirements(4, 0.3)},
    }
    for unit in (record for name, record in elements["generator"].items() if name != "wind"):
        band = {"p_min_agc": 27, "p_max_agc": 60, "agc_fixed_cost": sampler.draw_uniform(0, 30)}
        band["fixed_regulation"] = make_time_series(
            [None, None, 0, None, None, sampler.draw_choice(None, 1)]
        )
        full_range = {"p_min_agc": unit["p_min"], "p_max_agc": unit["p_max"]}
        unit |= (band if seed % 2 else full_range) | {
            "area": sampler.draw_choice("north", "south"),
            "zone": sampler.draw_choice("city", "land"),
            "agc_capable": sampler.draw_choice(True, True, False),
            "ramp_agc": sampler.draw_uniform(0.3, 1),
            "fast_start": sampler.draw_choice(True, False),
            "supplemental_start": sampler.draw_choice(True, False),
            "non_spinning_capacity": sampler.draw_uniform(2, 12),
            "supplemental_non_spinning_capacity": sampler.draw_uniform(2, 12),
        }
        costs = ("agc_marginal", "spinning", "non_spinning", "supplemental")
        unit |= sampler.draw_subset(
            **{f"{service}_cost": sampler.draw_uniform(0, 9) for service in costs}
        )
        unit |= sampler.draw_subset(spinning_capacity=4.5, supplemental_spinning_capacity=11)
    return document
