"""A plugin's coupling is stored, priced and checked like any other."""

import json

import jsonschema
import numpy as np
import pytest
from attrs import evolve, frozen

from steadyprice import InputError, read_case, solve, write_case
from steadyprice.case import (
    Audit,
    Balance,
    Case,
    Coupling,
    Horizon,
    Link,
    Network,
    Profile,
    RenewableUnit,
    profile,
)
from steadyprice.formulation import FormulationBuilder
from steadyprice.protocols import Recovered
from steadyprice.reading.native.schema import build_case_schema
from steadyprice.recovery import Market
from steadyprice.settlement.audit import audit_schedule
from support.inputs import get_read_error, register_component, save_json


@frozen(kw_only=True)
class Transfer(Coupling):
    """Carries power from the first series to the second."""

    capacity: Profile = profile(least=0)

    noun = "night ferry"

    def formulate(self, case):
        builder = FormulationBuilder()
        load = builder.variables(case.horizon.periods, upper=case.horizon.spread(self.capacity))
        return builder.build([-load, load], {"load": load})

    def audit(self, flows, case):
        return Audit(0.0, np.array([-flows["load"], flows["load"]]), ())


CASE = Case(
    name="strait",
    horizon=Horizon(2),
    balances=[Balance("energy:a", 0), Balance("energy:b", 7)],
    units=[RenewableUnit(name="wind", bus="a", max_output=9)],
    couplings=[Transfer(name="one", capacity=(5, 3)), Transfer(name="two", capacity=(2, 4))],
)


@pytest.mark.parametrize("kind", ["ferry", "thermal"])
@pytest.mark.parametrize("name", ["case.json", "tables"])
def test_plugin_coupling_round_trips_through_files(monkeypatch, tmp_path, kind, name):
    with pytest.raises(InputError, match="Transfer is not registered as a kind of coupling"):
        write_case(CASE, tmp_path / name)
    register_component(monkeypatch, "coupling", kind, Transfer)
    write_case(CASE, tmp_path / name)
    assert read_case(tmp_path / name) == CASE


def test_coupling_errors_name_the_coupling_and_its_row(monkeypatch, tmp_path):
    register_component(monkeypatch, "coupling", "ferry", Transfer)
    write_case(CASE, tmp_path / "tables")
    (tmp_path / "tables/ferry.csv").write_text("name,capacity\none,5\nwind,-2\n")
    message = get_read_error(tmp_path / "tables")
    assert 'night ferry "wind": capacity is -2; expected at least 0 (ferry.csv, row 3)' in message
    write_case(CASE, tmp_path / "written.json")
    document = json.loads((tmp_path / "written.json").read_text())
    jsonschema.validate(document, build_case_schema(["renewable"]))
    document["couplings"][1]["capcity"] = 1
    assert 'night ferry "two": capcity is not a known key' in get_read_error(
        save_json(tmp_path, document)
    )
    assert not jsonschema.Draft202012Validator(build_case_schema(["renewable"])).is_valid(document)


def test_couplings_of_one_kind_have_separate_flows():
    market = Market.of(CASE)
    values = market.dispatch([], np.zeros((2, 2))).values
    flows = market.flows(values)
    assert {name: list(flow) for name, flow in flows.items()} == {
        "one/load": [5, 3],
        "two/load": [2, 4],
    }
    assert solve(CASE).flows.keys() == flows.keys()
    assert not audit_schedule(
        CASE, (), Recovered(units=market.schedules(values), flows=flows, shifts=None)
    ).violations


def test_ambiguous_flow_names_are_rejected():
    link = Link(name="one/load", source="a", target="b", max_flow=1)
    with pytest.raises(InputError, match='"one": name is the start of "one/load"'):
        evolve(CASE, network=Network(links=[link]))
    with pytest.raises(InputError, match='coupling "one": name is used 2 times'):
        evolve(CASE, couplings=CASE.couplings[:1] * 2)
