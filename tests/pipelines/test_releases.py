"""Whatever an earlier release stored or made public still works. Never edit tests/releases/."""

import json
import re
import shutil

import pytest
from attrs import evolve

import steadyprice
from support.data import ROOT
from support.release import (
    FAST_START_HOURS,
    RELEASES,
    ROLL,
    SCENARIO_PIPELINE,
    find_api_breaks,
    list_public_api,
)

# Deliberate breaks. The changelog gives the upgrade step of each.
ORACLE_PROTOCOLS = ["Adjustable", "Drawing", "Informed", "Quick", "Relaxing", "Seamed", "Threaded"]
ORACLE_MEMBERS = ["gives_seams", "knows", "quick", "relaxes", "takes_draws"]
REMOVED_NAMES = ORACLE_PROTOCOLS + ORACLE_MEMBERS
REMOVED_API = re.compile(
    rf"steadyprice\.protocols\.({'|'.join(ORACLE_PROTOCOLS)})\b"
    rf"|[\w.]+\.(DynamicProgramme|Scip|ReferenceOracle)\.({'|'.join(ORACLE_MEMBERS)})\b"
)

FIRST_RELEASE = RELEASES / "0.1.0"
PRICES_ONLY = {"recovery": None, "rules": (), "ensemble": None, "explain": False, "ranges": False}

for_each_release = pytest.mark.parametrize(
    "release", sorted(RELEASES.iterdir()), ids=lambda p: p.name
)


def assert_preserved(current, original, location):
    """Later releases may add fields, but every stored one must come back as it was."""
    if isinstance(original, dict):
        for key in original.keys() - {"format_version"}:
            assert_preserved(current[key], original[key], f"{location}.{key}")
    elif isinstance(original, list):
        assert len(current) == len(original), location
        for new, old in zip(current, original, strict=True):
            assert_preserved(new, old, location)
    else:
        assert current == original, location


def read_promised_api(release):
    snapshot = (release / "api.txt").read_text()
    lines = snapshot.replace("steadyprice.checking.Verdict", "steadyprice.Verdict").splitlines()
    return {line for line in lines if not REMOVED_API.match(line)}


@for_each_release
def test_public_api_is_unchanged(release):
    assert find_api_breaks(read_promised_api(release), list_public_api()) == []


def test_removed_names_have_an_upgrade_step():
    changelog = (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert [name for name in REMOVED_NAMES if f"`{name}" not in changelog] == []


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda path, content, mode: None, ["steadyprice.write_atomically(mode) is required"]),
        (lambda path, *, content: None, ["steadyprice.write_atomically(1: content)"]),
        (lambda path, content=b"", mode=0: None, []),
    ],
)
def test_api_check_detects_a_changed_signature(monkeypatch, changed, expected):
    monkeypatch.setattr(steadyprice, "write_atomically", changed)
    assert find_api_breaks(read_promised_api(FIRST_RELEASE), list_public_api()) == expected


def test_api_check_detects_a_changed_default(monkeypatch):
    monkeypatch.setitem(steadyprice.solve.__kwdefaults__, "resume", True)
    broken = find_api_breaks(read_promised_api(FIRST_RELEASE), list_public_api())
    assert broken == ["steadyprice.solve(resume = False)"]


@for_each_release
def test_stored_case_opens_in_both_formats(release, tmp_path):
    case = steadyprice.read_case(release / "case.json")
    assert steadyprice.read_case(release / "tables") == case
    steadyprice.write_case(case, tmp_path / "case.json")
    current, original = (
        json.loads((directory / "case.json").read_text()) for directory in (tmp_path, release)
    )
    assert_preserved(current, original, "case")


@for_each_release
def test_stored_results_open_and_pass_the_check(release, tmp_path):
    case = steadyprice.read_case(release / "case.json")
    for stored in release.rglob("result.json"):
        result = steadyprice.read_result(stored)
        if result.schedule is not None:
            scenarios = release / "scenarios.csv" if result.scenarios else None
            assert steadyprice.check(case, result, scenarios=scenarios).violations == ()
        steadyprice.write_result(result, tmp_path)
        current, original = (
            json.loads(file.read_text()) for file in (tmp_path / "result.json", stored)
        )
        assert_preserved(current, original, "result")


@pytest.mark.parametrize("windows", sorted(RELEASES.glob("*/windows")), ids=lambda p: p.parent.name)
def test_stored_roll_resumes_from_its_first_window(windows, tmp_path):
    for name in ("roll.json", "window-00001.json"):
        shutil.copy(windows / name, tmp_path)
    case = steadyprice.read_case(windows.with_name("case.json"))
    overrides = {"pipeline": evolve(ROLL["pipeline"], recovery="augmented-lagrangian:gap=0.05")}
    current = steadyprice.roll(case, **ROLL | overrides, checkpoint=tmp_path, resume=True)
    stored_window = steadyprice.read_result(windows.with_name("rolled")).windows[0]
    # The cost is summed again from the stored schedule, in an order that depends on the platform.
    assert current.windows[0].cost == pytest.approx(stored_window.cost, rel=1e-12)
    # The table of windows in releases up to 0.1.1 has no oracle error.
    oracle_error = stored_window.oracle_error and current.windows[0].oracle_error
    window = evolve(current.windows[0], cost=stored_window.cost, oracle_error=oracle_error)
    assert window == stored_window
    assert steadyprice.check(case, current).violations == ()


@for_each_release
def test_stored_pipeline_file_has_the_settings_of_its_result(release):
    pipeline = steadyprice.read_pipeline(release / "pipeline.toml")
    record = steadyprice.read_result(release).pipeline
    for name in ("tolerance", "compare_plain", "explain", "ranges", "ensemble"):
        assert getattr(pipeline, name) == getattr(record, name), name
    assert pipeline.make_whole_window == record.make_whole_window
    assert len(pipeline.rules) == len(record.rules)
    assert pipeline.recovery.polish is record.recovery.options["polish"]


@for_each_release
def test_stored_checkpoint_resumes_to_the_same_value(release, tmp_path):
    checkpoint = shutil.copy(release / "checkpoint.npz", tmp_path)
    case = steadyprice.read_case(release / "case.json")
    original = steadyprice.read_result(release)
    pipeline = steadyprice.read_pipeline(release / "pipeline.toml")
    pipeline = evolve(pipeline, **PRICES_ONLY)
    current = steadyprice.solve(case, pipeline, checkpoint=checkpoint, resume=True)
    assert current.history[: original.iterations] == original.history
    assert current.pipeline.stabilizers[0].options["alpha"] == 5.0
    assert current.estimate - current.penalty == pytest.approx(
        original.estimate - original.penalty, rel=2e-3
    )


@pytest.mark.parametrize(
    "stored", sorted(RELEASES.glob("*/two-stage.npz")), ids=lambda path: path.parent.name
)
def test_stored_two_stage_checkpoint_resumes_to_the_same_value(stored, tmp_path):
    original = steadyprice.read_result(stored.with_suffix(""))
    pipeline = evolve(
        SCENARIO_PIPELINE, scenarios=str(stored.with_name("scenarios.csv")), **PRICES_ONLY
    )
    current = steadyprice.solve_stochastic(
        steadyprice.read_case(stored.with_name("case.json")),
        pipeline,
        fast_start=FAST_START_HOURS,
        checkpoint=shutil.copy(stored, tmp_path),
        resume=True,
    )
    assert current.history[: original.iterations] == original.history
    assert current.estimate == pytest.approx(original.estimate, rel=2e-3)
