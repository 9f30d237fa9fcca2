"""The highest proven bound, through a relaxed phase, a checkpoint and a stabilizer."""

import math

import pytest

from steadyprice import Pipeline, read_case, solve
from steadyprice_scip import Scip


def test_checkpoint_of_the_relaxed_phase_resumes(tmp_path, monkeypatch):
    def exit_at_third_iteration(iteration):
        if iteration.number == 3:
            raise SystemExit

    monkeypatch.setattr("steadyprice.api.checkpoints.MIN_SAVE_INTERVAL_SECONDS", -math.inf)
    case = read_case("example:hydro-thermal:size=tiny")
    path = tmp_path / "state.npz"
    pipeline = Pipeline(oracles=["dp", Scip(node_limit=0)], workers=1)
    with pytest.raises(SystemExit):
        solve(case, pipeline, observer=exit_at_third_iteration, checkpoint=path)
    result = solve(case, pipeline, checkpoint=path, resume=True)
    relaxed = solve(read_case("example:hydro-thermal:size=tiny,relax=true"), pipeline)
    assert result.status in ("converged", "noise_limited")
    assert not any(iteration.relaxed for iteration in relaxed.history)
    assert relaxed.bound * (1 - 1e-5) <= result.best_bound


def test_best_bound_excludes_the_penalty():
    case = read_case("example:synthetic")
    optimum = solve(case).bound
    for settings in ({}, {"aggregate": True}, {"compare_plain": True}):
        result = solve(case, Pipeline(stabilizers="tv:alpha=300", **settings))
        assert result.bound <= result.best_bound <= optimum * (1 + 1e-6)
    assert result.best_bound == pytest.approx(optimum, rel=1e-6)
    assert result.bound < 0.9999 * optimum
