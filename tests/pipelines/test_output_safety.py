"""Commands replace only unchanged outputs of earlier runs, and reuse only up-to-date runs."""

import importlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve, frozen

import steadyprice
from steadyprice import InputError, Pipeline, compare, read_case, read_result, write_case
from steadyprice.api.fingerprint import compute_fingerprint
from steadyprice.case import RenewableUnit, file_path
from steadyprice.dual.proximal import Proximal
from steadyprice.recovery import write_mps
from support.commands import make_cli_runner
from support.data import ROOT

RELEASE_OUTPUTS = ROOT / "tests/faults/outputs-0.1.1"
COMPARE = "compare case.json --pipeline p.toml --executor serial --out"
ENGINE_MODEL = "Minimize\n 20 p_1 + 20 p_2\nSubject To\n c: p_1 + p_2 <= 100\nEnd\n"
USER_TEXT = "period,mine\n1,50\n2,60\n"


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in a copy of `RELEASE_OUTPUTS`, which also holds the case."""
    shutil.copytree(RELEASE_OUTPUTS, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    command = make_cli_runner(capsys)
    return lambda line: command(*line.split())


def read_all_files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(cli, line, message):
    """Check that the command exits 2 with `message`, before solving, and changes no file."""
    files_before = read_all_files()
    outcome = cli(line)
    assert (outcome.exit_code, outcome.stdout) == (2, ""), outcome.stderr
    assert message in outcome.stderr
    assert read_all_files() == files_before


def write_site_case(model_name):
    document = json.loads(Path("case.json").read_text())
    document["units"].append({"kind": "milp", "name": "e", "file": model_name, "power": "p_{t}"})
    Path("site.json").write_text(json.dumps(document))


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("solve case.json --out out", "schedule.csv"),
        ("solve case.json --out out", "result.json"),
        ("solve case.json --out out", "report.html"),
        ("solve case.json --out out", "checkpoint.npz"),
        ("sweep case.json --out out", "sweep.csv"),
        ("roll case.json --window 1 --out out", "prices.csv"),
        ("roll case.json --window 1 --out out", "windows/roll.json"),
        ("roll case.json --window 1 --out out", "windows/window-00007.json"),
        (f"{COMPARE} out", "compare.csv"),
        (f"{COMPARE} out", "report.html"),
        (f"{COMPARE} out", "runs/case/p/result.json"),
        ("report solve --out out/page.html", "page.html"),
        ("report solve --figures svg --out out/page.html", "page-prices.svg"),
        ("export case.json out/model.mps", "model.mps"),
        ("convert case.json out/data.json --force", "data.json"),
        ("example synthetic --out out/data.json --force", "data.json"),
    ],
)
def test_user_file_blocks_the_command(cli, line, name):
    path = Path("out", name)
    path.parent.mkdir(parents=True)
    path.write_text(USER_TEXT)
    assert_refused(cli, line, f"refusing to overwrite {path}")


def test_scenario_file_in_the_output_directory_is_unchanged(cli):
    Path("s.csv").rename("ensemble.csv")
    assert_refused(cli, "solve case.json --scenarios ensemble.csv --out .", "it is an input")


@pytest.mark.parametrize(
    "options",
    [
        "--warm-start solve",
        "--stabilizer reference:prices=solve/prices.csv,alpha=1",
        "--stabilizer reference:prices=link/../solve,alpha=1",
        "--scenarios link/prices.csv",
        "--scenarios hard-link.csv",
    ],
)
def test_earlier_output_is_not_replaced_while_it_is_an_input(cli, options):
    Path("link").symlink_to("solve")
    Path("hard-link.csv").hardlink_to("solve/prices.csv")
    assert_refused(cli, f"solve case.json {options} --out solve", "it is an input")


def test_export_does_not_replace_a_model_of_the_case(cli):
    Path("engine.mps").write_text(
        "NAME e\nROWS\n N cost\nCOLUMNS\n p_1 cost 20\n p_2 cost 20\n"
        "BOUNDS\n UP b p_1 50\n UP b p_2 50\nENDATA\n"
    )
    write_site_case("engine.mps")
    assert_refused(cli, "export site.json engine.mps", "it is an input")
    with pytest.raises(InputError, match="refusing to overwrite"):
        write_mps(read_case("site.json"), "engine.mps")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("convert case.json solve/result.json --force", "not an earlier run's case"),
        ("solve case.json --checkpoint case.mps", "not an earlier run's checkpoint"),
        ("solve case.json --pipeline p.toml --checkpoint p.toml", "it is an input"),
        ("solve case.json --out new --checkpoint new/result.json", "a file of the result"),
        ("report solve --out solve/prices.csv", "not an earlier run's report"),
        ("export case.json solve/checkpoint.npz", "not an earlier run's MPS export"),
    ],
)
def test_file_of_another_kind_is_not_replaced(cli, line, message):
    assert_refused(cli, line, message)


def test_release_outputs_are_replaced_and_stale_tables_deleted(cli):
    Path("solve/notes.csv").write_text(USER_TEXT)
    for line in (
        "report solve --figures svg --out figures/r.html",
        "report solve --figures png --out figures/r.html",
        "solve case.json --out solve --resume",
        "export case.json case.mps",
        f"{COMPARE} compare",
    ):
        outcome = cli(line)
        assert outcome.exit_code == 0, outcome.stderr
        assert "warning" not in outcome.stderr
    tables = {path.stem for path in Path("solve").glob("*.csv")}
    assert tables == {"notes", *read_result("solve").to_pandas()}
    assert "schedule" not in tables


def test_release_roll_resumes_in_its_directory(cli):
    stored_windows = read_result("roll").windows
    assert cli("roll case.json --window 1 --out roll --resume").exit_code == 0
    # The release did not store `oracle_error`, which resuming takes from the window's result.
    expected = tuple(evolve(window, oracle_error=0.0) for window in stored_windows)
    assert read_result("roll").windows == expected


@pytest.mark.parametrize("has_manifest", [False, True])
def test_edited_table_is_neither_replaced_nor_deleted(cli, has_manifest):
    if has_manifest:
        assert cli("solve case.json --recovery augmented-lagrangian --out solve").exit_code == 0
    table = Path("solve/schedule.csv")
    table.write_bytes(edited := table.read_bytes().replace(b"cheap", b"wind"))
    assert_refused(cli, "solve case.json --out solve", "schedule.csv")
    steadyprice.write_result(steadyprice.solve(read_case("case.json")), "solve")
    assert table.read_bytes() == edited


@pytest.mark.parametrize("name", ["copy.json", "copy.json.gz", "copy"])
def test_write_case_replaces_an_unlisted_case_only_with_force(cli, name):
    case = read_case("case.json")
    write_case(case, name)
    write_case(case.scale_demand(0.5), name)
    next(Path().glob("copy/.*.json"), Path(".steadyprice-outputs.json")).unlink()
    with pytest.raises(InputError, match="force"):
        write_case(case, name)
    write_case(case, name, force=True)
    assert read_case(name) == case


def test_compare_repeats_a_run_whose_scenario_file_changed(cli):
    cli(f"{COMPARE} out")
    assert "Kept from before: 1 of 1" in cli(f"{COMPARE} out").stdout
    Path("s.csv").write_text("period,high\n1,90\n2,95\n")
    assert "Kept from before" not in cli(f"{COMPARE} out").stdout
    assert read_result("out/runs/case/p").ensemble["energy"].mean == pytest.approx(45, abs=1e-3)


def test_compare_repeats_a_run_whose_option_file_or_plugin_code_changed(cli, monkeypatch):
    source = Path("tuned_master.py")
    source.write_text(
        "import attrs\nfrom steadyprice.dual.proximal import Proximal\n"
        "@attrs.frozen\nclass Tuned:\n    settings: str\n"
        "    def start(self, step):\n        return Proximal().start(step)\n"
    )
    Path("settings").write_text("1")
    monkeypatch.syspath_prepend(".")
    pipeline = Pipeline(master=importlib.import_module("tuned_master").Tuned("settings"))

    def is_reused():
        (run,) = compare("case.json", pipeline, "out", executor="serial")
        assert run.status == "converged"
        return run.resumed

    assert [is_reused(), is_reused()] == [False, True]
    for path in (Path("settings"), source):
        path.write_text(path.read_text() + "\n# edited")
        assert [is_reused(), is_reused()] == [False, True]
    del sys.modules["tuned_master"]


def test_resume_is_refused_after_a_model_file_changed(cli):
    Path("engine.lp").write_text(ENGINE_MODEL)
    write_site_case("engine.lp")
    assert cli("solve site.json --out out").exit_code == 0
    Path("engine.lp").write_text(ENGINE_MODEL.replace("100", "90"))
    assert_refused(cli, "solve site.json --out out --resume", "another case")


def test_fingerprint_covers_the_content_and_not_the_path_of_a_unit_file(cli):
    @frozen(kw_only=True)
    class MeteredUnit(RenewableUnit):
        readings: str = file_path()

    def compute_with_file(name, text):
        Path(name).write_text(text)
        unit = MeteredUnit(name="wind", max_output=100, readings=name)
        return compute_fingerprint(evolve(read_case("case.json"), units=[unit]))

    assert compute_with_file("a", "1") == compute_with_file("b", "1") != compute_with_file("a", "2")


def test_fingerprint_covers_state_that_repr_omits():
    class Tuned:
        def __init__(self, last_weight):
            self.weights = np.append(np.zeros(5000), last_weight)

        def __repr__(self):
            return "Tuned()"

        def start(self, step):
            return Proximal().start(step)

    first, same, other = (compute_fingerprint(Pipeline(master=Tuned(w))) for w in (1, 1, 2))
    assert first == same != other
