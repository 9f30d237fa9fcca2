"""Units of measure in tables are converted or rejected, never ignored."""

import pytest
from attrs import frozen

from steadyprice import Pipeline, read_case, read_result, solve, write_case, write_result
from steadyprice.case import ThermalUnit
from steadyprice.testing.reference import ReferenceOracle
from support.inputs import get_read_error, register_component, save_tables

pytestmark = pytest.mark.filterwarnings("error")

QUARTER_HOUR_DEMAND = "time,energy\n00:00,20\n00:15,40\n"
DEFAULT_ROWS = {
    "thermal": {"name": "G", "max_output": "300", "marginal_cost": "20"},
    "storage": {"name": "B", "max_level": "80", "max_charge": "10", "max_discharge": "20"},
}


def save_unit_with_cell(tmp_path, table, heading, cell, demand=QUARTER_HOUR_DEMAND):
    """Save a case whose only unit has `cell` in the column `heading`."""
    row = {key: value for key, value in DEFAULT_ROWS[table].items() if not heading.startswith(key)}
    row[heading] = cell
    text = "".join(",".join(f'"{value}"' for value in line) + "\n" for line in (row, row.values()))
    return save_tables(tmp_path / "case", {"demand.csv": demand, f"{table}.csv": text})


def get_field_value(unit, heading):
    if heading.startswith("marginal_cost"):
        return unit.cost_curve[-1].cost / unit.max_output
    if heading.startswith("startup_cost"):
        return unit.startup_costs[0].cost
    return getattr(unit, max((name for name in dir(unit) if heading.startswith(name)), key=len))


@pytest.mark.parametrize(
    ("table", "heading", "cell", "value"),
    [
        ("thermal", "max_output (kW)", "250000", 250),
        ("thermal", "max_output [GW]", "0.3", 300),
        ("thermal", "max_output_kw", "1500", 1.5),
        ("thermal", "max_output in GW", "2", 2000),
        ("thermal", "max_output / kW", "500", 0.5),
        ("thermal", "max_output (MW)", "1,500.5 kW", 1.5005),
        ("thermal", "max_output", "50 MWh/period", 200),
        ("thermal", "min_output", "40%", 120),
        ("thermal", "min_output (%)", "57", 171),
        ("thermal", "min_output (per cent)", "40 %", 120),
        ("thermal", "min_output (p.u.)", "0.4", 120),
        ("thermal", "ramp_up (MW/min)", "2", 120),
        ("thermal", "ramp_up_mw_per_min", "2", 120),
        ("thermal", "ramp_up (MW/15min)", "10", 40),
        ("thermal", "ramp_up (%/min)", "2%", 360),
        ("thermal", "min_up (min)", "90", 1.5),
        ("thermal", "min_up", "2 days", 48),
        ("thermal", "min_up (periods)", "6", 1.5),
        ("thermal", "min_up", "0.166666667", 1 / 6),
        ("thermal", "marginal_cost (ct/kWh)", "4.5", 45),
        ("thermal", "marginal_cost (€/kWh)", "€0.05", 50),
        ("thermal", "marginal_cost_eur_mwh", "45", 45),
        ("thermal", "marginal_cost", "-$5", -5),
        ("thermal", "marginal_cost", "($5.50)", -5.5),
        ("thermal", "marginal_cost", "5.5-", -5.5),
        ("thermal", "marginal_cost", "８．５", 8.5),
        ("thermal", "marginal_cost", "EUR 45", 45),
        ("thermal", "marginal_cost", "2 c€/kWh", 20),
        ("thermal", "marginal_cost (€/MWh_el)", "20", 20),
        ("thermal", "max_output (kilowatts)", "500", 0.5),
        ("thermal", "max_output (MWe)", "500", 500),
        ("thermal", "marginal_cost", "45,5 €/MWh", 45.5),
        ("thermal", "startup_cost (k€/start)", "1.2", 1200),
        ("thermal", "startup_cost ($/MW)", "50", 15000),
        ("storage", "max_level (h)", "4", 80),
        ("storage", "max_level (kWh)", "500", 0.5),
        ("storage", "initial_level", "50%", 40),
        ("storage", "charge_efficiency (%)", "92", 0.92),
        ("storage", "standing_loss", "1%", 0.01),
        ("storage", "standing_loss (%/day)", "10", pytest.approx(1 - 0.9 ** (1 / 24))),
    ],
)
def test_unit_of_measure_is_converted(tmp_path, table, heading, cell, value):
    (unit,) = read_case(save_unit_with_cell(tmp_path, table, heading, cell)).units
    assert get_field_value(unit, heading) == value


@pytest.mark.parametrize(
    ("table", "heading", "cell", "message"),
    [
        ("thermal", "max_output", "90%", "max_output is in %; expected MW (thermal.csv, row 2)"),
        ("thermal", "max_output (MWh)", "50", 'a period lasts 0.25 h, or "MWh/period" if'),
        ("thermal", "Ramp Up (MW)", "50", "Ramp Up is in MW; expected MW/h"),
        ("thermal", "Min Output (GW)", "1", "Min Output of 1000 is above its max_output of 300"),
        ("thermal", "min_up (MW)", "5", "expected h"),
        ("thermal", "marginal_cost (€/GJ)", "5", '"€/GJ", which is not a known unit'),
        ("thermal", "marginal_cost ($/h)", "5", "expected money/MWh"),
        ("thermal", "marginal_cost ($/start)", "5", "expected money/MWh"),
        ("thermal", "marginal_cost", "5 ct", "expected money/MWh"),
        ("thermal", "marginal_cost (ct/kWh)", "€5", "give the full unit"),
        ("thermal", "no_load_cost ($/MWh)", "5", "expected money/h"),
        ("thermal", "reserve (MW)", "50", "expected a name"),
        ("storage", "max_level (MW)", "5", "expected MWh, or h of max_discharge"),
    ],
)
def test_incompatible_unit_is_rejected(tmp_path, table, heading, cell, message):
    assert message in get_read_error(save_unit_with_cell(tmp_path, table, heading, cell))


def test_ramp_in_mw_is_accepted_for_hourly_periods(tmp_path):
    (unit,) = read_case(
        save_unit_with_cell(tmp_path, "thermal", "ramp_up (MW)", "50", "energy\n1\n")
    ).units
    assert unit.ramp_up == 50


def test_demand_in_mwh_is_divided_by_the_period_length(tmp_path):
    tables = {
        "demand.csv": "time,energy (MWh)\n00:00,20\n00:15,37.5\n",
        "thermal.csv": "name,max_output,marginal_cost\nA,100,20\nB,100,60\n",
    }
    assert solve(read_case(save_tables(tmp_path / "case", tables))).bound == pytest.approx(1650)


@pytest.mark.parametrize(
    ("demand", "series"),
    [
        ("time,energy\nhh:mm,GW\n00:00,0.02\n00:15,0.04\n", "energy"),
        (",[kW]\ntime,energy\n00:00,20000\n00:15,40000\n", "energy"),
        ("time,energy\n,-\n00:00,20\n00:15,40\n", "energy"),
        ("Day\nenergy\n20\n40\n", "energy"),
        ("energy (kW)\n(kW)\n20000\n40000\n", "energy"),
        ("time,Load_kWh\n00:00,5000\n00:15,10000\n", "energy"),
        ("energy:north (GW)\n0.02\n0.04\n", "energy:north"),
        ("energy:Zone (W)\n20\n40\n", "energy:Zone (W)"),
    ],
)
def test_demand_unit_is_converted(tmp_path, demand, series):
    bus = series.partition(":")[2]
    tables = {"demand.csv": demand, "renewable.csv": f"name,max_output,bus\nwind,50,{bus}\n"}
    (balance,) = read_case(save_tables(tmp_path / "case", tables)).balances
    assert (balance.name, balance.demand) == (series, (20, 40))


def test_unit_row_and_chained_relative_values(tmp_path):
    storage = (
        "name,initial_level,max_level,max_charge,max_discharge\n-,%,h,kW,kW\nB,25,4,500,2000\n"
    )
    path = save_tables(
        tmp_path / "case", {"demand.csv": QUARTER_HOUR_DEMAND, "storage.csv": storage}
    )
    (unit,) = read_case(path).units
    assert (unit.initial_level, unit.max_level, unit.max_charge) == (2, 8, 0.5)
    save_tables(path, {"storage.csv": storage.replace("max_charge", "max_charge (MW)")})
    assert "is in kW here, but in MW by its heading" in get_read_error(path)


def save_titled_tables(tmp_path, table, title, heading="marginal_cost"):
    tables = {
        "demand.csv": QUARTER_HOUR_DEMAND,
        "thermal.csv": f"name,max_output (MW),{heading},min_up\ncheap,70,4.5,2\n",
    }
    tables[table] = f"{title}\n{tables[table]}"
    return save_tables(tmp_path / "case", tables)


@pytest.mark.parametrize(
    ("table", "title"),
    [
        ("thermal.csv", "Costs in ct/kWh"),
        ("thermal.csv", "Power in MW and costs in EUR per kWh."),
        ("thermal.csv", "Costs (k€)"),
        ("thermal.csv", "Costs in 1000 EUR"),
        ("thermal.csv", "Costs in cents"),
        ("thermal.csv", "Costs in €/GJ"),
        ("thermal.csv", "Times in minutes"),
        ("demand.csv", "Load in kW"),
        ("demand.csv", "Load GW"),
        ("demand.csv", "Load [MWh]"),
    ],
)
def test_title_unit_that_changes_a_value_is_rejected(tmp_path, table, title):
    assert "the title in row 1 mentions" in get_read_error(
        save_titled_tables(tmp_path, table, title)
    )


@pytest.mark.parametrize(
    ("title", "heading", "cost"),
    [
        ("Power in MW and costs in €/MWh", "marginal_cost", 4.5),
        ("Plants above 500 kW in KW 12 (2 days)", "marginal_cost", 4.5),
        ("Offers (day ahead) in period 1", "marginal_cost", 4.5),
        ("Costs in ct/kWh", "marginal_cost (ct/kWh)", 45),
    ],
)
def test_title_unit_that_changes_no_value_is_accepted(tmp_path, title, heading, cost):
    (unit,) = read_case(save_titled_tables(tmp_path, "thermal.csv", title, heading)).units
    assert unit.cost_curve[-1].cost == 70 * cost


def save_budget(tmp_path, heading, cell, measure):
    budgets = f"name;measure;{heading}\nfuel;{measure};{cell}\n"
    if not heading.startswith("limit"):
        budgets = f"name;measure;limit;{heading}\nfuel;{measure};5;{cell}\n"
    tables = {
        "demand.csv": "energy\n10\n20\n",
        "renewable.csv": "name,max_output\nengine,50\n",
        "renewable_draws.csv": "unit,series,rate\nengine,fuel,40%\n",
        "budgets.csv": budgets,
    }
    return save_tables(tmp_path / "case", tables)


@pytest.mark.parametrize(
    ("heading", "cell", "measure", "expected"),
    [
        ("window (days)", "1", "", 24),
        ("window", "120 min", "t", 2),
        ("window (periods)", "2", "", 2),
        ("limit (GWh)", "2", "", 2000),
        ("limit (GWh)", "[2]", "", (2000,)),
        ("limit (MWh)", "500", "GWh", 0.5),
        ("limit (t)", "220", "t", 220),
        ("penalty (ct/kWh)", "5", "", 50),
        ("penalty (k€/t)", "2", "t", 2000),
    ],
)
def test_budget_units_are_converted(tmp_path, heading, cell, measure, expected):
    (budget,) = read_case(save_budget(tmp_path, heading, cell, measure)).couplings
    assert getattr(budget, heading.split()[0]) == expected


@pytest.mark.parametrize(
    ("heading", "cell", "measure"),
    [
        ("limit", "80%", ""),
        ("limit", "80%", "t"),
        ("limit (%)", "[80]", ""),
        ("minimum", "0.5 pu", "t"),
        ("window", "50%", ""),
        ("penalty", "5%", "t"),
        ("limit (kt)", "2", "t"),
        ("limit (t)", "2", ""),
        ("penalty (€/kg)", "2", "t"),
    ],
)
def test_budget_units_without_a_conversion_are_rejected(tmp_path, heading, cell, measure):
    message = get_read_error(save_budget(tmp_path, heading, cell, measure))
    assert f'budget "fuel": {heading.split()[0]} is in ' in message


def save_draw(tmp_path, heading):
    tables = {
        "demand.csv": "energy\n10\n20\n",
        "renewable.csv": "name,max_output\nengine,50\n",
        "renewable_draws.csv": f"unit,series,{heading}\nengine,co2,0.4\n",
        "budgets.csv": "name,measure,limit\nco2,t,100\n",
    }
    return save_tables(tmp_path / "case", tables)


@pytest.mark.parametrize("heading", ["rate (t/MWh)", "rate [t per MWh]"])
def test_draw_heading_may_repeat_the_measure_of_its_series(tmp_path, heading):
    assert read_case(save_draw(tmp_path, heading)).units[0].draws[0].rate == 0.4


def test_draw_heading_with_another_measure_is_rejected(tmp_path):
    message = get_read_error(save_draw(tmp_path, "rate (kg/MWh)"))
    assert 'rate is in kg/MWh; expected t/MWh, as the measure is "t"' in message


def save_profile_case(tmp_path, heading, column, cell):
    tables = {
        "demand.csv": QUARTER_HOUR_DEMAND,
        "profiles.csv": f"period,{heading}\n1,10\n2,20\n",
        "renewable.csv": f"name,max_output,{column}\nfarm,500,{cell}\n",
    }
    return save_tables(tmp_path / "case", tables)


@pytest.mark.parametrize(
    ("heading", "column", "cell", "values"),
    [
        ("wind (kW)", "min_output", "wind", (0.01, 0.02)),
        ("wind (MWh)", "min_output", "wind (MWh)", (40, 80)),
        ("wind (%)", "min_output", "wind", (50, 100)),
        ("wind", "min_output (kW)", "wind", (0.01, 0.02)),
        ("wind (north)", "min_output", "wind (north)", (10, 20)),
        ("wind_mw", "min_output", "wind_mw", (10, 20)),
        ("wind_min", "min_output", "wind_min", (10, 20)),
        ("price_mwh", "cost", "price_mwh", (10, 20)),
    ],
)
def test_profile_unit_is_converted(tmp_path, heading, column, cell, values):
    (unit,) = read_case(save_profile_case(tmp_path, heading, column, cell)).units
    assert getattr(unit, column.split()[0]) == values


@pytest.mark.parametrize(
    ("heading", "message"), [("wind_kw", '"wind_kw (kw)" or'), ("wind (GJ)", "not a known unit")]
)
def test_ambiguous_profile_unit_is_rejected(tmp_path, heading, message):
    assert message in get_read_error(save_profile_case(tmp_path, heading, "min_output", heading))


def test_currency_is_stored_in_cases_and_results(tmp_path):
    thermal = "name,max_output,marginal_cost (€/MWh),startup_cost\nG,300,20,5 EUR\n"
    path = save_tables(
        tmp_path / "case", {"demand.csv": QUARTER_HOUR_DEMAND, "thermal.csv": thermal}
    )
    for name in ("case.json", "again"):
        write_case(read_case(path), tmp_path / name)
        assert read_case(tmp_path / name).currency == "€"
    write_result(solve(read_case(path), Pipeline(oracles=[ReferenceOracle()])), tmp_path / "out")
    assert read_result(tmp_path / "out").currency == "€"
    save_tables(path, {"thermal.csv": thermal.replace("5 EUR", "$5")})
    assert "startup_cost is in $, but the case is in €" in get_read_error(path)


DECIMAL_COMMA_TABLE = "name;max_output;marginal_cost\nCoal;3000;20,5\n"
DECIMAL_POINT_TABLE = "name,max_output,marginal_cost\nCoal,3000,20.5\n"


@pytest.mark.parametrize(
    ("thermal", "demand", "values"),
    [
        (DECIMAL_COMMA_TABLE, "energy\n950\n1.350\n1.200\n", (950, 1350, 1200)),
        (DECIMAL_COMMA_TABLE, "energy\n950,5\n1.350\n", (950.5, 1350)),
        (DECIMAL_COMMA_TABLE, "energy\n1,350\n2\n", (1.35, 2)),
        (DECIMAL_POINT_TABLE, "energy\n950\n1.350\n", (950, 1.35)),
    ],
)
def test_single_column_takes_decimal_mark_from_other_tables(tmp_path, thermal, demand, values):
    path = save_tables(tmp_path / "case", {"demand.csv": demand, "thermal.csv": thermal})
    assert read_case(path).balances[0].demand == values


@frozen(kw_only=True)
class Engine(ThermalUnit):
    """A plugin's kind of thermal unit."""


def test_thermal_subclass_inherits_column_dimensions(tmp_path, monkeypatch):
    register_component(monkeypatch, "unit", "engine", Engine)
    tables = {
        "demand.csv": QUARTER_HOUR_DEMAND,
        "engine.csv": "name,max_output,min_output,min_up\nE,50,40%,30 min\n",
        "engine_cost_curve.csv": "unit,output (kW),cost\nE,20000,200\nE,50000,500\n",
    }
    (unit,) = read_case(save_tables(tmp_path / "case", tables)).units
    assert (unit.min_output, unit.min_up, unit.cost_curve[0].output) == (20, 0.5, 20)
