"""Every pair of an oracle, a master, a stabilizer and a recovery, on an enumerated market."""

import functools
import itertools

import attrs
import cvxpy
import numpy as np
import pytest

import steadyprice
from steadyprice.pipeline.registry import get_registry
from support.data import get_pglib_path, read_expected_values
from support.enumerated import CASE, PERIODS, compute_optimum

ORACLES = {
    "convex": ["convex", "dp"],  # It takes only the peaker.
    "dp": ["dp"],
    "scip": ["scip:gap=0"],
    "noisy": ["noisy:error=0.02"],
}
SPECIALIZED_ORACLES = {"valley"}
"""These accept no unit of this market."""

PENALTIES = {
    "tv": (8, 1, "sum"),
    "max-jump": (15, 1, "max"),
    "squared-jump": (0.1, 1, "squares"),
    "curvature": (3, 2, "sum"),
    "max-curvature": (8, 2, "max"),
    "squared-curvature": (0.03, 2, "squares"),
    "reference": (10, 0, "sum"),
}
"""The weight, the order of the price differences, and their norm."""

REFERENCE_PRICE = 5.0
"""The price that differences of order zero are taken from."""

ACCURACY = {"subgradient": 1e-3}
"""The tolerance of the masters that do not reach six digits."""


def list_part_names(kind):
    return sorted(entry.name for entry in get_registry().entries if entry.kind == kind)


def formulate_conjugate(alpha, order, norm):
    """The shift that a penalty allows, with its cost and its limits."""
    transfers = cvxpy.Variable(PERIODS - order)
    shift = transfers @ np.diff(np.eye(PERIODS), order, axis=0)
    if norm == "squares":
        return shift, cvxpy.sum_squares(transfers) / (4 * alpha), []
    cost = 0 if order else REFERENCE_PRICE * cvxpy.sum(transfers)
    return shift, cost, [cvxpy.norm(transfers, "inf" if norm == "sum" else 1) <= alpha]


@functools.cache
def compute_reference_optimum(stabilizer, *, integer=False):
    conjugate = (
        functools.partial(formulate_conjugate, *PENALTIES[stabilizer]) if stabilizer else None
    )
    return compute_optimum(conjugate, integer=integer)


def test_case_has_a_duality_gap_and_every_stabilizer_moves_its_optimum():
    assert compute_reference_optimum(None) < 0.99 * compute_reference_optimum(None, integer=True)
    assert max(map(compute_reference_optimum, PENALTIES)) < 0.99 * compute_reference_optimum(None)


@pytest.mark.parametrize(
    "relaxed_fields",
    [
        {"ramp_up": None},
        {"ramp_down": None},
        {"startup_costs": ()},
        {"startup_limit": None},
        {"min_up": 0},
        {"min_down": 0},
    ],
    ids=lambda relaxed_fields: next(iter(relaxed_fields)),
)
def test_unit_constraint_is_binding(relaxed_fields):
    case = attrs.evolve(CASE, units=[attrs.evolve(unit, **relaxed_fields) for unit in CASE.units])
    assert steadyprice.solve(case).bound < 0.999 * compute_reference_optimum(None)


def test_reserve_has_a_positive_price():
    assert steadyprice.solve(CASE).prices["reserve"].max() > 1


KINDS = [
    sorted(set(list_part_names("oracle")) - SPECIALIZED_ORACLES),
    list_part_names("master"),
    [None, *list_part_names("stabilizer")],
    list_part_names("recovery"),
]


def iter_combinations():
    """Every master with every stabilizer. The oracles and the recoveries take turns."""
    oracles, masters, stabilizers, recoveries = KINDS
    for (row, master), (column, stabilizer) in itertools.product(
        enumerate(masters), enumerate(stabilizers)
    ):
        cycle_index, oracle_index = divmod(row + column, len(oracles))
        yield oracles[oracle_index], master, stabilizer, recoveries[cycle_index % len(recoveries)]


def test_combinations_cover_every_pair_of_parts():
    for first, second in itertools.combinations(range(len(KINDS)), 2):
        pairs = {(parts[first], parts[second]) for parts in iter_combinations()}
        assert pairs == set(itertools.product(KINDS[first], KINDS[second]))


@pytest.mark.parametrize(("oracle", "master", "stabilizer", "recovery"), list(iter_combinations()))
def test_pipeline_matches_the_enumerated_optima(oracle, master, stabilizer, recovery):
    options = {"prices": REFERENCE_PRICE} if stabilizer == "reference" else {}
    stabilizers = (
        [{"name": stabilizer, "alpha": PENALTIES[stabilizer][0]} | options] if stabilizer else []
    )
    pipeline = steadyprice.Pipeline(
        oracles=ORACLES[oracle],
        master=master,
        stabilizers=stabilizers,
        recovery=recovery,
        executor="serial",
        workers=1,
        tolerance=ACCURACY.get(master, 1e-7),
    )
    result = steadyprice.solve(CASE, pipeline)
    dual = compute_reference_optimum(stabilizer)
    tolerance = 1e-6 * dual
    accuracy = ACCURACY.get(master, 1e-6) * dual

    assert result.pipeline.oracles[0].name == oracle
    assert result.status == "converged" or (oracle, result.status) == ("noisy", "noise_limited")
    assert result.oracle_error <= (0.05 * dual if oracle == "noisy" else accuracy)
    shortfall = dual - result.stabilized_bound
    assert -tolerance <= shortfall <= result.oracle_error + accuracy

    assert steadyprice.check(CASE, result).violations == ()
    assert result.schedule.objective == pytest.approx(
        compute_reference_optimum(None, integer=True), rel=1e-3
    )
    if stabilizer:
        optimum = compute_reference_optimum(stabilizer, integer=True)
        assert result.stabilized_schedule.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("master", list_part_names("master"))
@pytest.mark.parametrize("name", ["rts_gmlc/2020-07-06", "ca/2014-09-01_reserves_0"])
def test_master_reaches_the_published_dual_optimum(name, master):
    """The benchmarks do the same for all that have a reference value."""
    optimum = read_expected_values()["pglib_dual_optimum"][name]
    accuracy = ACCURACY.get(master, 1e-6)
    pipeline = steadyprice.Pipeline(master=master, tolerance=accuracy, workers=1)
    result = steadyprice.solve(steadyprice.read_case(get_pglib_path(name)), pipeline)
    assert result.status == "converged"
    assert optimum * (1 - accuracy) <= result.bound <= optimum * (1 + 2e-8)
