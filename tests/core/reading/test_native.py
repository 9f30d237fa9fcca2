import json
import math
from importlib import resources

import jsonschema
import pytest

from steadyprice import read_case, write_case
from steadyprice.reading.native.schema import build_case_schema
from support.data import get_pglib_path
from support.inputs import Smelter, build_varied_case, get_read_error, register_component, save_json

BUILTIN_KINDS = ["thermal", "renewable", "storage", "flexible-demand", "valley", "milp"]
SHIPPED_SCHEMA = json.loads(
    resources.files("steadyprice.reading.native").joinpath("case.schema.json").read_text()
)


def build_document(case, tmp_path):
    write_case(case, tmp_path / "written.json")
    return json.loads((tmp_path / "written.json").read_text())


def set_at_path(document, path, value):
    container = document
    for key in path[:-1]:
        container = container[key]
    if value is ...:
        del container[path[-1]]
    else:
        container[path[-1]] = value
    return document


def test_shipped_schema_matches_the_case_model():
    jsonschema.Draft202012Validator.check_schema(SHIPPED_SCHEMA)
    assert build_case_schema(BUILTIN_KINDS) == SHIPPED_SCHEMA, (
        "write case.schema.json with `python -m steadyprice.reading.native.schema` and no plugin"
    )


@pytest.mark.parametrize(
    "build_case", [build_varied_case, lambda: read_case(get_pglib_path("rts_gmlc/2020-01-27"))]
)
def test_written_case_validates_against_schema(tmp_path, build_case):
    jsonschema.validate(build_document(build_case(), tmp_path), SHIPPED_SCHEMA)


COAL_PATH = ("units", 1)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (
            (*COAL_PATH, "ramp_upp"),
            1,
            'unit "coal": ramp_upp is not a known key. Did you mean "ramp_up"',
        ),
        ((*COAL_PATH, "max_output"), ..., 'unit "coal": max_output is missing'),
        ((*COAL_PATH, "max_output"), "100", 'unit "coal": max_output is "100"; expected a finite'),
        ((*COAL_PATH, "max_output", 1), None, 'unit "coal": max_output[2] is null'),
        ((*COAL_PATH, "min_up"), True, 'unit "coal": min_up is true'),
        ((*COAL_PATH, "min_up"), -1, 'unit "coal": min_up is -1; expected at least 0'),
        ((*COAL_PATH, "initial_on"), "no", 'initial_on is "no"; expected true or false'),
        ((*COAL_PATH, "ramp_rule"), "fast", 'expected "output" or "above_minimum"'),
        ((*COAL_PATH, "cost_curve", 2, "cost"), {}, 'unit "coal": cost_curve[3].cost is {}'),
        ((*COAL_PATH, "kind"), "termal", 'Did you mean "thermal"?'),
        ((*COAL_PATH, "kind"), ..., 'unit "coal": kind is missing'),
        ((*COAL_PATH, "name"), 7, "units[2].name is 7; expected text"),
        (("units", 0, "plants", 1, "points"), 3, 'unit "Arc": plants["lower"].points is 3'),
        (("network", "lines", 0, "limt"), 1, 'line "tie": limt is not a known key'),
        (("balances", 0, "mismatch", "quadratic"), [], 'balance "spinning": mismatch.quadratic'),
        (("horizon", "periods"), 2.5, "horizon.periods is 2.5; expected a whole number"),
        (("unit",), [], 'Did you mean "units"?'),
        (("format_version",), ..., "format_version is missing"),
        (("format_version",), 2, "reads only up to 1; upgrade steadyprice"),
    ],
)
def test_reader_and_schema_reject_the_same_errors(tmp_path, path, value, message):
    document = set_at_path(build_document(build_varied_case(), tmp_path), path, value)
    assert message in get_read_error(save_json(tmp_path, document))
    assert not jsonschema.Draft202012Validator(SHIPPED_SCHEMA).is_valid(document)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ((*COAL_PATH, "ramp_up"), math.nan, 'unit "coal": ramp_up is NaN'),
        ((*COAL_PATH, "max_output"), [1, 2], 'unit "coal": max_output has 2 values'),
        ((*COAL_PATH, "name"), "gas", 'unit "gas": name is used 2 times'),
        (("horizon", "periods"), 10**9, "from 1 to 20,000"),
    ],
)
def test_reader_reports_errors_that_the_schema_cannot_check(tmp_path, path, value, message):
    document = set_at_path(build_document(build_varied_case(), tmp_path), path, value)
    assert message in get_read_error(save_json(tmp_path, document))


def test_plugin_unit_kind_is_read_and_has_a_schema(monkeypatch, tmp_path):
    document = {
        "format_version": 1,
        "horizon": {"periods": 2},
        "balances": [{"name": "energy", "demand": 5}],
        "units": [{"kind": "smelter", "name": "S", "draw": [1, 2], "pots": 3}],
    }
    path = save_json(tmp_path, document)
    assert 'kind is "smelter", which no plugin provides' in get_read_error(path)
    register_component(monkeypatch, "unit", "smelter", Smelter)
    assert read_case(path).units == (Smelter(name="S", draw=(1, 2), pots=3),)
    jsonschema.validate(document, build_case_schema(["smelter"]))
