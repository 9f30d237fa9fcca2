"""No JSON reader drops a key: each one is parsed, or refused as unknown."""

import pytest

from steadyprice import InputError
from support.formats import generate_egret_document, generate_ucjl_document, read_document
from support.inputs import build_pglib_document

pytestmark = pytest.mark.filterwarnings("ignore::steadyprice.CaseWarning")

# The keys of UnitCommitment.jl 0.4.3 that the generated document may omit, from its
# src/instance/read.jl. "Scenario name" and "Scenario weight" do not change the optimum of a single
# scenario.
UCJL_OPTIONAL_KEYS = {
    ("Generators", "g0"): {
        "Must run?": False,
        "Minimum uptime (h)": 1,
        "Ramp up limit (MW)": 30,
        "Ramp down limit (MW)": 30,
        "Startup limit (MW)": 60,
        "Shutdown limit (MW)": 60,
        "Reserve eligibility": ["r1"],
        "Commitment status": [None] * 6,
    },
    ("Generators", "wind"): {"Minimum power (MW)": 0},
    ("Storage units", "battery"): {"Minimum level (MWh)": 1, "Last period maximum level (MWh)": 25},
    ("Transmission lines", "ab"): {"Emergency flow limit (MW)": 60, "Flow limit penalty ($/MW)": 9},
}


def make_ucjl_document():
    document = generate_ucjl_document(0)
    for (section, name), members in UCJL_OPTIONAL_KEYS.items():
        document[section][name] |= members
    return document | {"Contingencies": {"c1": {"Affected lines": ["bc"], "Affected units": []}}}


def iterate_objects(value):
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for child in value:
            yield from iterate_objects(child)


@pytest.mark.parametrize(
    "make_document", [make_ucjl_document, build_pglib_document, lambda: generate_egret_document(1)]
)
def test_unknown_key_is_refused_in_every_object(tmp_path, make_document):
    document = make_document()
    read_document(tmp_path, document)
    for members in list(iterate_objects(document)):
        if members.get("in_service") is False:
            continue
        members["new_attribute"] = 1
        with pytest.raises(InputError, match="new_attribute"):
            read_document(tmp_path, document)
        del members["new_attribute"]


@pytest.mark.parametrize("make_document", [make_ucjl_document, build_pglib_document])
def test_documented_key_is_parsed(tmp_path, make_document):
    document = make_document()
    skipped = set()
    for members in list(iterate_objects(document)):
        for key, value in list(members.items()):
            members[key] = [[{"invalid": 1}]]
            try:
                read_document(tmp_path, document, ignore=["unknown-keys"])
                skipped.add(key)
            except InputError:
                pass
            members[key] = value
    assert skipped <= {"name"}
