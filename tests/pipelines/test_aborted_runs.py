"""A run that is aborted or out of time still delivers its prices."""

import itertools
import time

import pytest

import steadyprice
from steadyprice import CaseWarning, Pipeline, WorkersLostError
from steadyprice.oracles.convex import SeparableSubproblems
from support.commands import make_cli_runner

SYNTHETIC = ["example:synthetic", "--oracle", "convex", "--quiet"]


def fail_in_round(monkeypatch, round_number, error):
    answer = SeparableSubproblems.answer
    counter = itertools.count(1)

    def answer_or_raise(self, query):
        if next(counter) >= round_number:
            raise error
        return answer(self, query)

    monkeypatch.setattr(SeparableSubproblems, "answer", answer_or_raise)
    return counter


@pytest.mark.parametrize(
    ("error", "cause"), [(WorkersLostError("all gone"), "all gone"), (MemoryError(), "of memory")]
)
@pytest.mark.parametrize(
    "command",
    [
        ["solve", "--recovery", "augmented-lagrangian:polish=false"],
        ["solve", "--stabilizer", "tv:alpha=auto,max_loss=0.01"],
        ["sweep", "--alpha", "5,50"],
    ],
    ids=["recovery", "tuning", "sweep"],
)
def test_aborted_run_keeps_prices(capsys, monkeypatch, tmp_path, error, cause, command):
    # The rounded mixture is optimal here, so the recovery would otherwise call no oracle.
    monkeypatch.setattr(
        "steadyprice_auglag.search._ScheduleSearch._is_rounding_promising", lambda *_: False
    )
    cli = make_cli_runner(capsys)
    with pytest.MonkeyPatch.context() as patch:
        counter = fail_in_round(patch, 10**9, error)
        optimum = cli("solve", *SYNTHETIC, "--json").json["bound"]
        plain_round_count = next(counter)
    for round_number in (2, plain_round_count):
        with pytest.MonkeyPatch.context() as patch:
            fail_in_round(patch, round_number, error)
            outcome = cli(*command, *SYNTHETIC, "--json")
        assert (outcome.exit_code, outcome.stderr.count(cause)) == (1, 1)
        (tmp_path / "result.json").write_text(outcome.stdout)
        result = steadyprice.read_result(tmp_path)
        assert result.status == "aborted"
        assert 0.5 * optimum < result.bound <= optimum * (1 + 1e-6)


def test_time_limit_covers_first_dispatch(monkeypatch):
    def sleep_until_deadline(solvers, deadline):
        assert deadline < time.time() + 1
        time.sleep(max(deadline - time.time(), 0))

    case = steadyprice.read_case("example:synthetic")
    pipeline = Pipeline(recovery="augmented-lagrangian", time_limit=1e-3)
    assert steadyprice.solve(case, pipeline).schedule is not None

    monkeypatch.setattr("steadyprice.recovery.blocks.run_highs", sleep_until_deadline)
    with pytest.warns(CaseWarning, match="before there was a schedule"):
        result = steadyprice.solve(case, pipeline)
    assert (result.status, result.schedule) == ("time_limit", None)
    assert result.bound > 0
