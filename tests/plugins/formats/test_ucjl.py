import math

import highspy
import pytest

from steadyprice import CaseWarning, InputError
from support.formats import (
    generate_ucjl_document,
    list_refused_features,
    read_document,
    solve_highs_model,
    solve_milp,
)


def get_step_value(value, t):
    return value[t] if isinstance(value, list) else value


class ReferenceModel:
    """What UnitCommitment.jl's `validate` accepts, as a big-M model counted in time steps."""

    def __init__(self, document):
        parameters = document["Parameters"]
        self.per_hour = 60 // parameters["Time step (min)"]
        self.steps = range(parameters["Time horizon (min)"] // parameters["Time step (min)"])
        self.model = highspy.Highs()
        self.model.silent()
        self.net = {
            (bus, t): self.add_variable(0, 0) for bus in document["Buses"] for t in self.steps
        }
        self.reserves = {t: [] for t in self.steps}
        for unit in document["Generators"].values():
            (self.add_thermal_unit if unit["Type"] == "Thermal" else self.add_profiled_unit)(unit)
        for unit in document["Storage units"].values():
            self.add_storage_unit(unit)
        for t in self.steps:
            self.add_system_constraints(document, t)

    def add_variable(self, low=0, high=math.inf, cost=0):
        return self.model.addVariable(low, high, cost)

    def add_injection(self, bus, t, power):
        self.net[bus, t] = self.net[bus, t] + power

    def add_profiled_unit(self, unit):
        for t in self.steps:
            max_output = get_step_value(unit["Maximum power (MW)"], t)
            cost = get_step_value(unit["Cost ($/MW)"], t)
            self.add_injection(unit["Bus"], t, self.add_variable(0, max_output, cost))

    def add_thermal_unit(self, unit):
        require = self.model.addConstr
        big_m = 200
        status = unit["Initial status (h)"] * self.per_hour
        past = {t: int((status > 0) == (t >= -abs(status))) for t in range(-12, 0)}
        on = {t: self.add_variable(state, state) for t, state in past.items()}
        power = {-1: self.add_variable(unit["Initial power (MW)"], unit["Initial power (MW)"])}
        up, down, startup_limit, shutdown_limit = (
            unit.get(f"{name} limit (MW)", big_m)
            for name in ("Ramp up", "Ramp down", "Startup", "Shutdown")
        )
        for t in self.steps:
            on[t] = self.model.addBinary()
            outputs = [get_step_value(point, t) for point in unit["Production cost curve (MW)"]]
            weights = [
                self.add_variable(cost=get_step_value(c, t))
                for c in unit["Production cost curve ($)"]
            ]
            require(sum(weights) == on[t])
            power[t] = sum(weight * mw for weight, mw in zip(weights, outputs, strict=True))
            reserve = self.add_variable(high=big_m if "Reserve eligibility" in unit else 0)
            require(power[t] + reserve <= outputs[-1] * on[t])
            require(power[t] + reserve <= startup_limit + big_m * on[t - 1])
            require(power[t - 1] <= shutdown_limit + big_m * on[t])
            require(power[t] + reserve - power[t - 1] <= up + big_m * (1 - on[t - 1]))
            require(power[t - 1] - power[t] <= down + big_m * (1 - on[t]))
            for lag in range(1, unit.get("Minimum uptime (h)", 1) * self.per_hour):
                require(on[t - lag] - on[t - lag - 1] <= on[t])
            for lag in range(1, unit["Minimum downtime (h)"] * self.per_hour):
                require(on[t - lag - 1] - on[t - lag] <= 1 - on[t])
            startup_cost = self.add_variable(cost=1)
            for delay, cost in zip(*(unit[k] for k in (DELAYS_KEY, COSTS_KEY)), strict=True):
                recent_commitment = sum(on[t - lag] for lag in range(1, delay * self.per_hour + 1))
                require(startup_cost >= cost * (on[t] - recent_commitment))
            if (fixed := get_step_value(unit.get("Commitment status"), t)) is not None:
                require(on[t] == int(fixed))
            self.add_injection(unit["Bus"], t, power[t])
            self.reserves[t].append(reserve)

    def add_storage_unit(self, unit):
        level = unit["Initial level (MWh)"]
        for t in self.steps:
            parameters_at_t = {key: get_step_value(value, t) for key, value in unit.items()}
            rate = {}
            mode = {}
            for mode_name in ("charge", "discharge"):
                mode[mode_name] = self.model.addBinary()
                rate[mode_name] = self.add_variable(
                    cost=parameters_at_t[f"{mode_name.title()} cost ($/MW)"]
                )
                self.model.addConstr(
                    rate[mode_name]
                    >= parameters_at_t[f"Minimum {mode_name} rate (MW)"] * mode[mode_name]
                )
                self.model.addConstr(
                    rate[mode_name]
                    <= parameters_at_t[f"Maximum {mode_name} rate (MW)"] * mode[mode_name]
                )
            if not parameters_at_t["Allow simultaneous charging and discharging"]:
                self.model.addConstr(mode["charge"] + mode["discharge"] <= 1)
            gain = parameters_at_t["Charge efficiency"] * rate["charge"]
            gain -= 1 / parameters_at_t["Discharge efficiency"] * rate["discharge"]
            previous_level = level
            level = self.add_variable(0, parameters_at_t["Maximum level (MWh)"])
            retained = (1 - parameters_at_t["Loss factor"]) * previous_level
            self.model.addConstr(level == retained + 1 / self.per_hour * gain)
            self.add_injection(unit["Bus"], t, rate["discharge"] - rate["charge"])
        self.model.addConstr(level >= unit["Last period minimum level (MWh)"])

    def add_system_constraints(self, document, t):
        for load in document["Price-sensitive loads"].values():
            served = self.add_variable(
                0,
                get_step_value(load["Demand (MW)"], t),
                -get_step_value(load["Revenue ($/MW)"], t),
            )
            self.add_injection(load["Bus"], t, -1.0 * served)
        angle = {bus: self.add_variable(-math.inf) for bus in document["Buses"]}
        for line in document["Transmission lines"].values():
            flow = line["Susceptance (S)"] * (angle[line["Source bus"]] - angle[line["Target bus"]])
            overflow = self.add_variable(
                cost=get_step_value(line.get("Flow limit penalty ($/MW)", 5000), t)
            )
            for sign, end in ((-1.0, "Source bus"), (1.0, "Target bus")):
                self.model.addConstr(
                    sign * flow - overflow <= get_step_value(line["Normal flow limit (MW)"], t)
                )
                self.add_injection(line[end], t, sign * flow)
        penalty = get_step_value(document["Parameters"]["Power balance penalty ($/MW)"], t)
        for bus, record in document["Buses"].items():
            load = get_step_value(record["Load (MW)"], t)
            self.model.addConstr(self.net[bus, t] + self.add_variable(0, load, penalty) == load)
        reserve = document["Reserves"]["r1"]
        shortfall = self.add_variable(cost=reserve["Shortfall penalty ($/MW)"])
        self.model.addConstr(
            sum(self.reserves[t]) + shortfall >= get_step_value(reserve["Amount (MW)"], t)
        )


DELAYS_KEY = "Startup delays (h)"
COSTS_KEY = "Startup costs ($)"


@pytest.mark.parametrize("seed", range(4))
def test_optimum_matches_reference_model(tmp_path, seed):
    document = generate_ucjl_document(seed)
    reference = solve_highs_model(ReferenceModel(document).model)
    assert reference is not None
    assert solve_milp(read_document(tmp_path, document)) == pytest.approx(reference, rel=1e-6)


def make_document(unit=(), **sections):
    generator = {
        "Bus": "a",
        "Production cost curve (MW)": [10, 20, 30],
        "Production cost curve ($)": [100, 200, 400],
        "Initial status (h)": -2,
        "Initial power (MW)": 0,
        **dict(unit),
    }
    return {
        "Parameters": {"Time (h)": 2},
        "Buses": {"a": {"Load (MW)": [15, 25]}},
        "Generators": {"g": generator},
        **sections,
    }


def test_single_bus_has_the_series_energy(tmp_path):
    case = read_document(tmp_path, make_document())
    assert (case.series, case.network) == (("energy",), None)


@pytest.mark.parametrize(("flag", "offers"), [(None, "reserve"), (True, "reserve"), (False, None)])
def test_format_0_2_units_offer_reserve_by_default(tmp_path, flag, offers):
    document = make_document({"Provides spinning reserves?": flag}, Reserves={"Spinning (MW)": 5})
    assert read_document(tmp_path, document).units[0].reserve == offers


TWO_RESERVES = {name: {"Type": "Spinning", "Amount (MW)": 2} for name in ("north", "south")}


def test_multiple_reserves_have_separate_series(tmp_path):
    case = read_document(
        tmp_path, make_document({"Reserve eligibility": ["south"]}, Reserves=TWO_RESERVES)
    )
    assert case.series == ("energy", "reserve:north", "reserve:south")
    assert case.units[0].reserve == "reserve:south"


def test_repairs_are_applied_with_warnings(tmp_path):
    faults = {
        "Production cost curve ($)": [100, 300, 400],
        DELAYS_KEY: [1, 1],
        COSTS_KEY: [50, 40],
        "Startup limit (MW)": 5,
    }
    with pytest.warns(CaseWarning, match='^unit "g": .* was raised') as caught:
        (unit,) = read_document(tmp_path, make_document(faults)).units
    assert len(caught) == 4
    assert [point.cost for point in unit.cost_curve] == [100, 300, 500]
    assert [(start.hours_off, start.cost) for start in unit.startup_costs] == [(1, 50), (2, 50)]
    assert unit.startup_limit == 10


@pytest.mark.parametrize(
    ("document", "feature"),
    [
        (make_document({"Maximum daily starts": 2}), "daily-limits"),
        (make_document({DELAYS_KEY: [3, 5], COSTS_KEY: [1, 2]}), "early-cold-starts"),
        (make_document({"Ramp up limit": 5}), "unknown-keys"),
        (make_document(Interfaces={}), "unknown-keys"),
        (make_document(Parameters={"Time (h)": 2, "Version": "0.5"}), "other-version"),
        (
            make_document(
                {"Provides spinning reserves?": [True, False]}, Reserves={"Spinning (MW)": 0}
            ),
            "part-time-reserve",
        ),
    ],
)
def test_feature_is_refused_until_ignored(tmp_path, document, feature):
    assert list_refused_features(lambda: read_document(tmp_path, document)) == [feature]
    assert read_document(tmp_path, document, ignore=[feature]).ignored == (feature,)


def make_line_document(**changes):
    line = {"Source bus": "a", "Target bus": "far", "Susceptance (S)": 1, **changes}
    buses = {"a": {"Load (MW)": 1}, "far": {"Load (MW)": 1}}
    return make_document(**{"Buses": buses, "Transmission lines": {"l1": line}})


def make_contingency_document(contingency, **changes):
    """Three equal lines lead to one bus, and a single line on to another."""
    document = make_line_document(**changes)
    lines = document["Transmission lines"]
    lines |= {"l2": lines["l1"], "l3": lines["l1"]}
    lines["spur"] = lines["l1"] | {"Source bus": "far", "Target bus": "end"}
    document["Buses"] |= {"far": {"Load (MW)": 11}, "end": {"Load (MW)": 1}}
    return document | {"Contingencies": {"c1": contingency, "c2": {"Affected lines": ["l2"]}}}


@pytest.mark.parametrize(
    ("limits", "overload"),
    [
        ({"Normal flow limit (MW)": 3}, 3 * 1),
        ({"Emergency flow limit (MW)": 4}, 3 * 2),
        ({"Normal flow limit (MW)": 3, "Emergency flow limit (MW)": 4}, 3 * 2),
        ({"Normal flow limit (MW)": 3, "Emergency flow limit (MW)": math.inf}, 3 * 1),
    ],
)
def test_line_pays_once_for_its_worst_overload(tmp_path, limits, overload):
    """Each of three lines carries 4 MW, and 6 MW once another is lost."""
    free, limited = (
        make_contingency_document({"Affected lines": ["l1"]}, **changes)
        for changes in ({}, {**limits, "Flow limit penalty ($/MW)": 7})
    )
    free_cost, cost = (
        solve_milp(read_document(tmp_path, document_variant))
        for document_variant in (free, limited)
    )
    assert cost - free_cost == pytest.approx(2 * 7 * overload)


@pytest.mark.parametrize(
    ("contingency", "feature"),
    [
        ({"Affected lines": ["l1", "l3"]}, "multi-line-contingencies"),
        ({"Affected generators": ["g"]}, "generator-contingencies"),
        ({"Affected lines": ["l1"], "Affected units": ["g"]}, "generator-contingencies"),
    ],
)
def test_contingency_other_than_one_line_is_refused(tmp_path, contingency, feature):
    document = make_contingency_document(contingency)
    assert list_refused_features(lambda: read_document(tmp_path, document)) == [feature]
    for ignored, retained in ((feature, ["c2"]), ("contingencies", [])):
        outages = read_document(tmp_path, document, ignore=[ignored]).network.outages
        assert [outage.name for outage in outages] == retained


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (
            make_line_document(**{"Target bus": "farr"}),
            'line "l1": Target bus is the unknown bus "farr"',
        ),
        (make_line_document(**{"Susceptance (S)": 0}), r'line "l1": Susceptance \(S\) is zero'),
        (make_line_document(**{"Reactance (ohms)": 0}), r'line "l1": Reactance \(ohms\) is zero'),
        (
            make_contingency_document({"Affected lines": ["l11"]}),
            '"c1": Affected lines names "l11".* "l1"',
        ),
        (
            make_contingency_document({"Affected lines": ["spur"]}),
            'contingency "c1": line "spur" is the',
        ),
        (
            make_contingency_document({"Affected lines": [1]}),
            '"c1": Affected lines must be a list of names',
        ),
        (make_document({"Bus": "b"}), 'unit "g": Bus is the unknown bus "b"'),
        (make_document({"Initial status (h)": 0}), r'unit "g": Initial status \(h\) is 0'),
        (make_document({"Initial power (MW)": 12}), r"Initial power \(MW\) is 12, but"),
        (
            make_document({"Production cost curve ($)": [1, [2], 3]}),
            r'"g": .*\(\$\)\[2\] has 1 values',
        ),
        (make_document({"Ramp up limit (MW)": -1}), r'unit "g": Ramp up limit \(MW\) is -1'),
        (make_document({"Must run?": True, "Commitment status": [None, False]}), "must run"),
        (
            make_document({"Reserve eligibility": ["r9"]}),
            '"r9", which is not in the section Reserves',
        ),
        (make_document(Parameters={"Time (h)": 2, "Time step (min)": 7}), "a divisor of 60"),
    ],
)
def test_error_names_the_record_and_the_key(tmp_path, document, message):
    with pytest.raises(InputError, match=message):
        read_document(tmp_path, document)
