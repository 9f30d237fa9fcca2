"""A unit from the user's own LP or MPS file."""

import gzip
import json
import pickle
import shutil

import highspy
import pytest
from attrs import evolve

from steadyprice import InputError, Pipeline, read_case, solve, write_case
from steadyprice.testing import check_unit
from steadyprice.testing.reference import ReferenceOracle, compute_optimum
from support.inputs import get_read_error
from support.plants import EQUIVALENT_THERMAL_UNIT, build_lp_text, write_milp_case

COST = 20 * 45 + (70 + 60) * 20 + 2 * 100 + 250 + 20 * 45
PROFIT = "Maximize\n -" + build_lp_text().split("\n")[1][6:].replace("+", "-")


def convert_to_mps(directory):
    (directory / "plain.lp").write_text(build_lp_text())
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(directory / "plain.lp"))
    solver.writeModel(str(directory / "plain.mps"))
    return (directory / "plain.mps").read_bytes()


@pytest.mark.parametrize(
    "variant",
    [
        lambda _: {},
        lambda _: {"model": build_lp_text(first_period=0)},
        lambda _: {"model": build_lp_text("p[{}]"), "power": "p[{t}]"},
        lambda _: {
            "model": build_lp_text().replace("\n", "\r\n").encode("utf-16"),
            "name": "PLANT.LP",
        },
        lambda _: {"model": "\n".join([PROFIT, *build_lp_text().split("\n")[2:]])},
        lambda directory: {
            "model": gzip.compress(convert_to_mps(directory)),
            "name": "plant.mps.gz",
        },
    ],
)
def test_model_file_variants_match_the_thermal_unit(tmp_path, variant):
    case = read_case(write_milp_case(tmp_path, **variant(tmp_path)))
    equivalent_case = evolve(case, units=[EQUIVALENT_THERMAL_UNIT, case.units[1]])
    assert compute_optimum(case) == pytest.approx(compute_optimum(equivalent_case)) == COST


def test_model_path_is_relative_to_the_case_file(tmp_path, monkeypatch):
    write_milp_case(tmp_path / "study")
    monkeypatch.chdir(tmp_path)
    case = read_case("study/case.json")
    check_unit(case.units[0], [case.horizon], audited=False)
    write_case(case, "study/copies/copy.json")
    write_case(case, "study/tables")
    written = json.loads((tmp_path / "study/copies/copy.json").read_text())
    assert written["units"][0]["file"] == "../models/plant.lp"
    shutil.move("study", "moved")
    for path in ("moved/copies/copy.json", "moved/tables"):
        assert compute_optimum(read_case(path)) == pytest.approx(COST)
    assert compute_optimum(pickle.loads(pickle.dumps(case))) == pytest.approx(COST)


def test_checkpoint_depends_on_model_content_not_path(tmp_path):
    pipeline = Pipeline(oracles=[ReferenceOracle()], max_iterations=2)
    path = tmp_path / "state.npz"
    solve(read_case(write_milp_case(tmp_path / "here")), pipeline, checkpoint=path)
    solve(read_case(write_milp_case(tmp_path / "there")), pipeline, checkpoint=path, resume=True)
    smaller = read_case(
        write_milp_case(tmp_path / "there", build_lp_text().replace("80 on", "70 on"))
    )
    with pytest.raises(InputError, match="another case"):
        solve(smaller, pipeline, checkpoint=path, resume=True)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"file": "plant.lp"}, "there is no such file"),
        ({"name": "plant.txt"}, "must end in .lp or .mps"),
        ({"model": build_lp_text()[:-30]}, "may be cut short"),
        ({"model": "Minimize\n x\nSubject To\n c: x >= >= 1\nEnd"}, "HiGHS cannot read it as LP"),
        ({"model": build_lp_text().replace("cost:", "cost: [ p_1 ^ 2 ] / 2 +")}, "quadratic"),
        ({"power": "P_{t}"}, 'needs the variable "P_1", which its file lacks. Did you mean "p_1"?'),
        ({"power": "p"}, "write {t} for the period"),
        ({"first_period": 2}, 'needs the variable "p_4"'),
        ({"model": build_lp_text().replace("cost:", "cost: p_0 +")}, "give first_period"),
        (
            {"model": build_lp_text().replace("p_2 + r_2", "r_2")},
            "puts no bound on variables such as",
        ),
        (
            {"model": build_lp_text().replace("cost:", "cost: - gift +")},
            "no bound on its objective",
        ),
        ({"series": [{"name": "power", "variable": "r_{t}"}]}, 'second use of "power"'),
    ],
)
def test_invalid_model_error_names_the_unit_and_the_cause(tmp_path, change, problem):
    message = get_read_error(write_milp_case(tmp_path, **change))
    assert 'unit "own"' in message
    assert problem in message
