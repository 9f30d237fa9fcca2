import csv
import errno
import json
import math
import os

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadyprice import InputError, SteadypriceError, read_result, write_result
from steadyprice.results.files import serialize_result
from steadyprice.runtime.spreadsheet import escape_formula, unescape_formula
from support.results import FORMULA, MARKUP, SCRIPT, build_full_result, build_plain_result

TIMES = ("00:00", "00:30", "01:00", "=NOW()")


def parse_strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize("result", [build_plain_result(), build_full_result(labels=TIMES)])
def test_result_round_trips(result, tmp_path):
    write_result(result, tmp_path / "new" / "folder")
    loaded = read_result(tmp_path / "new" / "folder")
    np.testing.assert_equal(attrs.asdict(loaded), attrs.asdict(result))
    assert loaded.prices["reserve"].dtype == float


def test_json_has_the_documented_keys():
    document = parse_strict_json(serialize_result(build_full_result()))
    expected_keys = """format_version pipeline iterations status prices demand_shift total_variation
        estimate oracle_error bound penalty stabilized_bound seconds schedule"""
    assert document.keys() >= set(expected_keys.split())
    assert document["seconds"].keys() >= {"total", "oracle", "master"}
    schedule = {"cost", "objective", "gap", "demand_shift", "mismatch", "units"}
    assert document["schedule"].keys() >= schedule
    assert parse_strict_json(serialize_result(build_plain_result()))["schedule"] is None


def test_non_finite_numbers_become_null():
    strided = np.array([1.0, 0, math.nan, 0, math.inf, 0, 4, 0])[::2]
    result = attrs.evolve(
        build_plain_result(),
        bound=np.float64(-math.inf),
        penalty=math.nan,
        flows={"strided": strided, "whole": strided.copy()},
    )
    document = parse_strict_json(serialize_result(result))
    assert (document["bound"], document["penalty"]) == (None, None)
    assert document["flows"] == {"strided": [1, None, None, 4], "whole": [1, None, None, 4]}


def test_tables_hold_exact_numbers_timestamps_and_inert_text(tmp_path):
    result = build_full_result(labels=TIMES)
    write_result(result, tmp_path)
    prices = read_rows(tmp_path / "prices.csv")
    assert [float(row["energy:north"]) for row in prices] == result.prices["energy:north"].tolist()
    assert [row["time"] for row in prices] == [*TIMES[:3], "'=NOW()"]
    assert [row["'=1+1"] for row in read_rows(tmp_path / "flows.csv")] == ["-50.0"] * 4
    units = [row["unit"] for row in read_rows(tmp_path / "settlement.csv")]
    assert units == [SCRIPT, MARKUP, f"'{FORMULA}", "river", "battery"]
    volumes = [row for row in read_rows(tmp_path / "schedule.csv") if row["part"] == MARKUP]
    stored = result.schedule.units["river"][f"volume:{MARKUP}"]
    assert [float(row["volume"]) for row in volumes] == stored.tolist()
    assert {row["power"] for row in volumes} == {""}
    assert [row["alpha"] for row in read_rows(tmp_path / "sweep.csv")] == ["10.0", "50.0"]
    assert [row["oracle_error"] for row in read_rows(tmp_path / "history.csv")][:2] == ["", "5.0"]


@given(st.text("'=+-@ \t\rab", max_size=5))
def test_protected_text_is_no_formula_and_can_be_recovered(text):
    assert not escape_formula(text).lstrip(" ").startswith(("=", "+", "-", "@"))
    assert unescape_formula(escape_formula(text)) == text


def test_tables_convert_to_pandas_with_names_unchanged():
    pytest.importorskip("pandas")
    result = build_full_result()
    frames = result.to_pandas()
    assert frames["prices"]["reserve"].tolist() == result.prices["reserve"].tolist()
    assert frames["settlement"].set_index("unit").loc[FORMULA, "make_whole"] == 3


def test_write_result_deletes_outdated_tables_and_keeps_other_files(tmp_path):
    write_result(build_full_result(), tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    written = write_result(build_plain_result(), tmp_path)
    assert set(tmp_path.glob("[!.]*")) == {*written, tmp_path / "notes.csv"}
    assert not (tmp_path / "schedule.csv").exists()


def test_write_result_keeps_a_foreign_table(tmp_path):
    (tmp_path / "schedule.csv").write_text("mine")
    write_result(build_plain_result(), tmp_path)
    assert (tmp_path / "schedule.csv").read_text() == "mine"


@pytest.mark.parametrize("files_that_fit", [0, 1, 3])
def test_full_disk_leaves_the_earlier_result_intact(files_that_fit, tmp_path, monkeypatch):
    write_result(build_full_result(), tmp_path)
    before = read_files(tmp_path)
    remaining_writes = iter(range(files_that_fit))

    def fsync_until_full(_):
        if next(remaining_writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync_until_full)
    with pytest.raises(SteadypriceError, match=r"cannot write .*No space left"):
        write_result(build_plain_result(periods=6), tmp_path)
    assert read_files(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format_version 2.*Upgrade"),
        ({"format_version": None}, "is not a result"),
        ({"status": "fine"}, "damaged.*status"),
        ({"estimate": "high"}, "damaged.*estimate"),
        ({"horizon": {"periods": 0}}, "damaged.*horizon"),
        ({"prices": {"energy": [1, 2], "reserve": [1, 2]}}, "prices needs 4 numbers"),
        ({"prices": {"energy": [1, 2, 3, None], "reserve": [0] * 4}}, "not all numbers"),
        ({"prices": {}}, "damaged"),
    ],
)
def test_invalid_file_is_refused_with_its_cause(change, message, tmp_path):
    path = tmp_path / "result.json"
    path.write_text(json.dumps(parse_strict_json(serialize_result(build_plain_result())) | change))
    with pytest.raises(InputError, match=message):
        read_result(path)


def test_missing_and_truncated_files_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*result\.json"):
        read_result(tmp_path)
    (tmp_path / "result.json").write_bytes(serialize_result(build_plain_result())[:100])
    with pytest.raises(InputError, match="not valid JSON"):
        read_result(tmp_path)


def test_keys_of_a_later_release_are_skipped(tmp_path):
    document = parse_strict_json(serialize_result(build_plain_result())) | {"added_later": 1}
    (tmp_path / "result.json").write_text(json.dumps(document))
    assert read_result(tmp_path).bound == 987.5
