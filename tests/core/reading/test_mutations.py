"""Fuzz tests: reading a mutated file returns a result or raises an error for the user."""

import contextlib
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steadyprice import InfeasibleError, InputError, read_case, read_pipeline, write_case
from support.inputs import build_pglib_document, build_varied_case, save_json, save_tables

pytestmark = pytest.mark.filterwarnings("error", "ignore::steadyprice.CaseWarning")
fuzz_settings = settings(max_examples=150)

EDGE_CASE_VALUES = [
    None,
    True,
    0,
    -1,
    0.5,
    1e15,
    1e-320,
    1e308,
    10**400,
    math.nan,
    -math.inf,
    "",
    "x",
]
EDGE_CASE_VALUES += [
    [],
    [[]],
    [None],
    [1, 2],
    [1, 2, 3],
    ["a"],
    [{}],
    {},
    {"name": "x"},
    "north",
    "top",
]
EDGE_CASE_CELLS = [
    "",
    "none",
    "NaN",
    "1e999",
    "1e-320",
    "-1",
    "0",
    "1e15",
    "1,234",
    "true",
    "x",
    '"',
]
EDGE_CASE_CELLS += ["[", "[1]", "[[]]", "{}", "[null]", '{"a":1}', "wind.max_output", "coal.forced"]
EDGE_CASE_CELLS += ["name", "25:61", "2026-01-01", "\0", "'=", "top", "north", '"""\\ud800"""', "%"]
PIPELINE = b"""format_version = 1
tolerance = 1e-5
workers = 2
accuracy = "fixed"
executor = "serial"
oracles = ["convex", {name = "noisy", seed = 3}]
[master]
name = "proximal"
"""


def suppress_input_errors():
    return contextlib.suppress(InputError, InfeasibleError)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    directory = tmp_path_factory.mktemp("samples")
    write_case(build_varied_case(), directory / "case.json")
    write_case(build_varied_case(), directory / "tables")
    tables = {path.name: path.read_bytes() for path in sorted((directory / "tables").iterdir())}
    native = (directory / "case.json").read_bytes()
    pglib = json.dumps(build_pglib_document()).encode()
    return {"native": native, "pglib": pglib, "tables": tables}


def iter_slots(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from iter_slots(value[key])


def splice_random_bytes(data, content):
    start = data.draw(st.integers(0, len(content)))
    patch = st.binary(max_size=3) | st.text('",;\n[]{}=.-e019', max_size=3).map(str.encode)
    return content[:start] + data.draw(patch) + content[start + data.draw(st.integers(0, 12)) :]


@fuzz_settings
@pytest.mark.parametrize("form", ["native", "pglib"])
@given(data=st.data())
def test_mutated_json_values_raise_only_input_errors(samples, tmp_path, form, data):
    document = json.loads(samples[form])
    slots = list(iter_slots(document))
    container, key = slots[data.draw(st.integers(0, len(slots) - 1))]
    container[key] = data.draw(st.sampled_from([..., *EDGE_CASE_VALUES]))
    if container[key] is ...:
        del container[key]
    with suppress_input_errors():
        assert read_case(save_json(tmp_path, document), ignore=["network"]).network is None


@pytest.mark.parametrize("form", ["native", "pglib"])
@given(data=st.data())
def test_mutated_json_bytes_raise_only_input_errors(samples, tmp_path, form, data):
    (tmp_path / "case.json").write_bytes(splice_random_bytes(data, samples[form]))
    with suppress_input_errors():
        assert read_case(tmp_path / "case.json").balances


@fuzz_settings
@given(data=st.data())
def test_mutated_tables_raise_only_input_errors(samples, tmp_path, data):
    tables = samples["tables"]
    name = data.draw(st.sampled_from(list(tables)))
    rows = [line.split(b",") for line in tables[name].splitlines()]
    row = data.draw(st.sampled_from(rows))
    row[data.draw(st.integers(0, len(row) - 1))] = data.draw(
        st.sampled_from(EDGE_CASE_CELLS)
    ).encode()
    content = b"\n".join(map(b",".join, rows))
    content = splice_random_bytes(data, tables[name]) if data.draw(st.booleans()) else content
    with suppress_input_errors():
        assert read_case(save_tables(tmp_path, tables | {name: content})).balances


@fuzz_settings
@given(data=st.data())
def test_mutated_pipeline_raises_only_input_errors(tmp_path, data):
    lines = PIPELINE.splitlines()
    index = data.draw(st.integers(0, len(lines) - 1))
    edge_cases = [
        "nan",
        "-1",
        "true",
        '""',
        "[]",
        "[[1]]",
        "{}",
        "{a = {}}",
        "{name = 1}",
        "07:00:00",
    ]
    lines[index] = (
        lines[index].partition(b"=")[0] + b"=" + data.draw(st.sampled_from(edge_cases)).encode()
    )
    content = splice_random_bytes(data, PIPELINE) if data.draw(st.booleans()) else b"\n".join(lines)
    (tmp_path / "run.toml").write_bytes(content)
    with suppress_input_errors():
        assert read_pipeline(tmp_path / "run.toml").master
