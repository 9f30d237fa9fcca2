"""A stalled solve continues with another master or solver, and fails if all of them stall."""

from typing import ClassVar

import pytest
from attrs import evolve, frozen

from steadyprice import CaseWarning, Pipeline, read_result, solve, write_case
from steadyprice.analysis import tuning
from steadyprice.dual import bundle_method, stopping
from steadyprice.dual.master.qp import QpSolution
from steadyprice.dual.master.solvers import chain as solvers
from steadyprice.testing import ConformanceError, check_master
from support.big_m_markets import build_big_m_market
from support.commands import make_cli_runner
from support.markets import build_random_market, compute_enumerated_optimum

pytestmark = pytest.mark.allow_fallback

CASE = build_random_market(4)


@frozen
class TinyStepMaster:
    """A master whose step is too short to gain or to prove anything."""

    lower_bound: ClassVar[float] = float("-inf")

    def start(self, step):
        return self

    def propose(self, model, centre):
        return model.proximal_point(centre.prices, 1e-14)

    def adapt(self, step):
        pass


@pytest.fixture(autouse=True)
def shorten_stall_detection(monkeypatch):
    monkeypatch.setattr(stopping, "MAX_ITERATIONS_WITHOUT_PROGRESS", 20)


@pytest.fixture
def failing_solvers(monkeypatch):
    monkeypatch.setattr(solvers, "SOLVERS", [solvers.QpSolver("failing", lambda *_: None)])


def test_stalled_master_is_replaced_by_proximal(caplog):
    result = solve(CASE, Pipeline(master=TinyStepMaster()))
    assert result.status == "converged"
    assert result.bound == pytest.approx(compute_enumerated_optimum(CASE), rel=1e-6)
    [message] = caplog.messages
    assert "stalled: the master problem finds no better prices" in message
    assert message.endswith('from its cuts with the master "proximal"')


def test_subgradient_with_a_big_m_capacity_reaches_the_optimum(caplog):
    case = build_big_m_market("started slack", 1e9)
    result = solve(case, Pipeline(master="subgradient", workers=1))
    assert result.status == "converged"
    assert result.bound == pytest.approx(solve(case).bound, rel=2e-6)
    assert len(caplog.messages) == 1


def test_inaccurate_solver_is_replaced_by_the_next(monkeypatch, caplog):
    accurate_solver = solvers.SOLVERS[-1]

    def solve_with_zero_price_step(problem, fixed_mask):
        solution = accurate_solver.solve(problem, fixed_mask)
        return solution and QpSolution(solution.x, 0 * solution.y)

    inaccurate_solver = solvers.QpSolver("inaccurate", solve_with_zero_price_step)
    monkeypatch.setattr(solvers, "SOLVERS", [inaccurate_solver, accurate_solver])
    result = solve(CASE)
    assert result.status == "converged"
    assert result.bound == pytest.approx(compute_enumerated_optimum(CASE), rel=1e-6)
    assert set(result.master_solvers) == {"inaccurate", "clarabel"}
    [message] = caplog.messages
    assert '"inaccurate" as the last choice of master solver' in message


def test_fallback_iterations_count_toward_the_limit(monkeypatch):
    monkeypatch.setattr(bundle_method, "SERIOUS_STEP_FRACTION", 1e9)
    result = solve(CASE, Pipeline(master=TinyStepMaster(), max_iterations=16))
    assert (result.status, result.iterations) == ("iteration_limit", 16)


@pytest.mark.usefixtures("failing_solvers")
def test_unsolvable_master_problem_returns_a_stalled_result(caplog):
    with pytest.warns(CaseWarning, match="stalled: the master problem could not be solved"):
        result = solve(CASE, Pipeline(master="level"))
    assert result.status == "stalled"
    assert result.bound < compute_enumerated_optimum(CASE)
    assert len(caplog.messages) == 3


@pytest.mark.parametrize("rule", ["auto", "robust"])
def test_stalled_trial_of_a_weight_shows_in_the_status(rule, monkeypatch):
    reoptimize = tuning.reoptimize
    solutions = []

    def stall_second_trial(*arguments):
        solutions.append(reoptimize(*arguments))
        if len(solutions) == 2:
            return evolve(solutions[-1], status="stalled", estimate=0.0)
        return solutions[-1]

    monkeypatch.setattr(tuning, "reoptimize", stall_second_trial)
    result = solve(CASE, Pipeline(stabilizers=f"tv:alpha={rule}", forecast_error=0.3, workers=1))
    assert result.status == "stalled"
    assert result.estimate > 0


def test_check_master_has_no_fallback():
    with pytest.warns(CaseWarning), pytest.raises(ConformanceError, match="ended with stalled"):
        check_master(TinyStepMaster())


@pytest.mark.usefixtures("failing_solvers")
@pytest.mark.parametrize(
    ("arguments", "result_directory"),
    [
        (["solve"], "out"),
        (["sweep", "--alpha", "1"], "out"),
        (["roll", "--window", "2"], "out"),
        (["compare", "--pipeline", "plain.toml", "--executor", "serial"], "out/runs/*/plain"),
    ],
    ids=["solve", "sweep", "roll", "compare"],
)
def test_stalled_command_exits_1_and_keeps_its_files(
    arguments, result_directory, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write_case(CASE, "case.json")
    (tmp_path / "plain.toml").write_text("workers = 1\n")
    command, *options = arguments
    outcome = make_cli_runner(capsys)(
        command, "case.json", *options, "--workers", 1, "--out", "out"
    )
    assert outcome.exit_code == 1
    assert "It continues from its cuts" in outcome.stderr
    [result_path] = tmp_path.glob(result_directory)
    assert read_result(result_path).status == "stalled"
