"""The data behind the charts of a comparison."""

import math

import numpy as np
import pytest
from attrs import evolve

from steadyprice import Iteration, Run
from steadyprice.results.result import PartRecord
from steadyprice_report.comparison import build_profile_curves, compute_gap_history
from support.results import build_plain_result


def test_profile_counts_cases_by_ratio_to_the_best():
    unfinished = math.inf
    costs = np.array([[10, 20], [30, 10], [5, unfinished], [unfinished, unfinished]])
    one, other = build_profile_curves(["one", "other"], costs)
    assert (one.x[:-1].tolist(), one.y.tolist()) == ([1, 3], [50, 75, 75])
    assert (other.x[:-1].tolist(), other.y.tolist()) == ([1, 2], [25, 50, 50])


def build_run(*steps, stabilizers=()):
    """Return a run with iterations of two oracle calls each, given as (step, estimate, error)."""
    common_fields = {"predicted": None, "noisy": False, "cuts": 1, "seconds": 0.0}
    history = tuple(
        Iteration(
            number=n,
            step=step,
            estimate=value,
            oracle_error=error,
            oracle_calls=2 * n,
            **common_fields,
        )
        for n, (step, value, error) in enumerate(steps, 1)
    )
    result = build_plain_result()
    result = evolve(
        result, history=history, pipeline=evolve(result.pipeline, stabilizers=stabilizers)
    )
    return Run(case="c", pipeline="p", status="converged", result=result)


def test_gap_history_uses_proven_bounds_on_the_same_problem():
    exact = build_run(("start", 50, 0), ("serious", 100, 0))
    inexact = build_run(("start", 70, None), ("serious", 120, 30), ("serious", 125, 45))
    stabilized = build_run(
        ("start", 100, 0), ("start", 40, 0), ("serious", 80, 0), stabilizers=(PartRecord("tv", {}),)
    )
    runs = [exact, inexact, stabilized]
    expected = [[[2, 4], [0.5, 0]], [[4, 6], [0.1, 0.1]], [[4, 6], [0.5, 0]]]
    assert np.array([compute_gap_history(run, runs) for run in runs]) == pytest.approx(
        np.array(expected)
    )
