import csv
import os

import pytest
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st

from steadyprice import InputError, SteadypriceError, read_case, write_case
from steadyprice.case import (
    Balance,
    Case,
    CostPoint,
    Horizon,
    Mismatch,
    Network,
    RenewableUnit,
    ThermalUnit,
    Tier,
)
from support.data import get_pglib_path
from support.inputs import Batch, Owner, Smelter, build_varied_case, register_component

pytestmark = pytest.mark.filterwarnings("ignore:.*timestamp")
parametrize_targets = pytest.mark.parametrize("target", ["case.json", "case.json.gz", "tables"])

EDGE_CASE_NAMES = [
    "=1+1",
    "'=1",
    "-5",
    "none",
    " a ",
    '"q"',
    "a;b",
    "1,5",
    "#1",
    "[x",
    "time",
    "Total",
]
EDGE_CASE_NAMES += [
    "true",
    "name",
    "note",
    "a\nb",
    "Demand",
    "G",
    "g",
    "sep=;",
    "energy (MW)",
    "\ufeffx",
]
names = st.sampled_from(EDGE_CASE_NAMES) | st.text(min_size=1, max_size=6).filter(str.strip)
amounts = st.floats(0, 1e12) | st.sampled_from([1.234, 1000.0, 1e-9])
profiles = amounts | st.tuples(amounts, amounts)


def round_trip(case, path):
    write_case(case, path)
    return read_case(path)


@parametrize_targets
@pytest.mark.parametrize(
    "build_case",
    [
        build_varied_case,
        lambda: evolve(build_varied_case(), name="", network=Network(), units=()),
        lambda: read_case("example:synthetic"),
        lambda: read_case(get_pglib_path("rts_gmlc/2020-01-27")),
    ],
    ids=["varied", "bare", "synthetic", "pglib"],
)
def test_case_round_trips(tmp_path, target, build_case):
    case = build_case()
    assert round_trip(case, tmp_path / target) == case


@st.composite
def draw_case(draw):
    bus = draw(names)
    reserve = draw(names.filter(lambda name: not name.startswith("energy:")))
    first, second, third = draw(st.lists(names, min_size=3, max_size=3, unique=True))
    high = draw(amounts)
    cost = draw(amounts)
    curve = (CostPoint(0, cost), CostPoint(high, cost + draw(amounts) * (high > 1e-3)))
    thermal = ThermalUnit(
        name=second,
        max_output=high,
        cost_curve=curve,
        ramp_up=draw(st.none() | profiles),
        forced=draw(st.sampled_from([None, True, (None, None), (False, True)])),
        reserve=draw(st.sampled_from([None, reserve])),
        bus=bus,
    )
    wind = RenewableUnit(name=first, max_output=draw(profiles), bus=bus)
    return Case(
        name=draw(names),
        horizon=Horizon(2, draw(st.floats(0.01, 24)), draw(st.just(()) | st.tuples(names, names))),
        balances=(
            Balance(f"energy:{bus}", draw(profiles)),
            Balance(reserve, draw(profiles), Mismatch(shortage_tiers=(Tier(draw(profiles), 9),))),
        ),
        units=(wind, thermal, evolve(wind, name=third)),
    )


@pytest.mark.parametrize("target", ["case.json", "tables"])
@given(case=draw_case())
def test_arbitrary_names_and_numbers_round_trip(tmp_path, target, case):
    assert round_trip(case, tmp_path / target) == case


@parametrize_targets
def test_plugin_unit_kind_round_trips(monkeypatch, tmp_path, target):
    smelter = Smelter(
        name="S",
        draw=(1, 2, 3),
        pots=4,
        mode="swing",
        batches=(Batch(2), Batch(3, "kg")),
        weights=(0.5, 0.25),
        owner=Owner("Alu", 0.5),
        tariffs={"night": 20.0},
        bus="north",
    )
    case = evolve(build_varied_case(), units=[smelter])
    with pytest.raises(InputError, match="Smelter is not registered"):
        write_case(case, tmp_path / target)
    register_component(monkeypatch, "unit", "smelter", Smelter)
    assert round_trip(case, tmp_path / target) == case


def test_written_cells_are_never_formulas(tmp_path):
    case = build_varied_case()
    units = [evolve(unit, name=f"=1+{index}") for index, unit in enumerate(case.units)]
    case = evolve(case, name="@SUM(A1)", units=units)
    assert round_trip(case, tmp_path) == case
    for path in tmp_path.iterdir():
        rows = csv.reader(path.read_text("utf-8-sig").splitlines())
        assert not [cell for row in rows for cell in row if cell.startswith(("=", "@"))]


def test_linear_cost_is_written_in_derived_columns(tmp_path):
    write_case(build_varied_case(), tmp_path)
    _, gas = csv.DictReader((tmp_path / "thermal.csv").read_text().splitlines())
    assert (gas["marginal_cost"], gas["no_load_cost"], gas["startup_cost"]) == ("40", "10", "75")


def test_write_removes_stale_tables_and_rejects_foreign_ones(tmp_path):
    write_case(build_varied_case(), tmp_path)
    smaller = evolve(build_varied_case(), units=(), network=None)
    assert round_trip(smaller, tmp_path) == smaller
    (tmp_path / "buses.csv").write_text("name\n")
    with pytest.raises(InputError, match=r"holds buses\.csv"):
        write_case(build_varied_case(), tmp_path)


@parametrize_targets
def test_full_disk_keeps_the_previous_case(monkeypatch, tmp_path, target):
    def raise_disk_full(descriptor):
        raise OSError(28, "No space left on device")

    write_case(build_varied_case(), tmp_path / target)
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(SteadypriceError, match="No space left"):
        write_case(evolve(build_varied_case(), units=()), tmp_path / target)
    assert read_case(tmp_path / target) == build_varied_case()


def test_unsupported_output_suffix_is_rejected(tmp_path):
    with pytest.raises(InputError, match="or a directory for CSV tables"):
        write_case(build_varied_case(), tmp_path / "case.csv")
