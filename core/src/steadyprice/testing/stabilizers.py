"""The conformance suite for stabilizers."""

import math
from collections.abc import Collection, Sequence
from itertools import product

import numpy as np
from attrs import evolve

from steadyprice.api.solve import solve
from steadyprice.arrays import Floats
from steadyprice.case import Case, Horizon
from steadyprice.formulation import Formulation
from steadyprice.formulation.problem import subtract_revenue
from steadyprice.formulation.solvers import compute_optimal_cost
from steadyprice.penalties.builder import build_penalties
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import (
    CaseStabilizer,
    Conjugate,
    Constrained,
    Formulated,
    Penalty,
    Stabilizer,
)
from steadyprice.testing import samples
from steadyprice.testing.assertions import error_context, is_at_most, is_close, require_condition
from steadyprice.testing.reference import ReferenceOracle


def check_stabilizer(
    stabilizer: Stabilizer | CaseStabilizer | str,
    horizons: Sequence[Horizon] = samples.HORIZONS,
    *,
    lacks: Collection[type] = (),
    case: Case | None = None,
) -> None:
    """Check that a stabilizer's penalty is convex, and that all its methods describe one function.

    That covers the subgradient inequality, Fenchel–Young, the optimality of the proximal step, the
    formulation's value, and convergence on a small case.

    Args:
        stabilizer: The stabilizer, or its name and options.
        horizons: The horizons to try.
        lacks: Which of `Formulated` and `Conjugate` the penalty is not meant to be.
        case: A small case to try instead, such as a network for a penalty on several series.
    """
    instance: Stabilizer = make_part("stabilizer", stabilizer)
    for market in [case] if case else map(samples.build_separable_case, horizons):
        horizon = market.horizon
        with error_context(f"over {horizon.periods} periods of {horizon.hours:g} h"):
            if isinstance(instance, CaseStabilizer) or case:
                penalties = build_penalties([instance], market)
                require_condition(
                    penalties, "it puts no penalty on the sample case; pass one as `case`"
                )
            else:
                penalties = ((0, instance.penalty(market.demand[0], horizon)),)
            for row, penalty in penalties:
                _check_penalty(penalty, market.demand[row].shape, lacks)
            pipeline = Pipeline(stabilizers=[instance], oracles=[ReferenceOracle()] if case else [])
            status = solve(market, evolve(pipeline, tolerance=1e-5)).status
            require_condition(status == "converged", f"pricing a small case ended with {status}")


def _check_penalty(penalty: Penalty, shape: tuple[int, ...], lacks: Collection[type]) -> None:
    _check_protocols(penalty, lacks)
    points = [_project_onto_domain(penalty, prices) for prices in _sample_prices(shape)]
    _check_subgradients(penalty, points)
    if isinstance(penalty, Formulated):
        _check_formulation(penalty, penalty.formulate(), points)
    if isinstance(penalty, Conjugate):
        _check_conjugate(penalty, penalty, points)
        _check_proximal_step(penalty, penalty, points)


def _sample_prices(shape: tuple[int, ...]) -> list[Floats]:
    """Return flat, stepped and random prices, with neighbours that expose a wrong subgradient."""
    rng = np.random.default_rng(shape[-1])
    anchors = [np.zeros(shape), np.full(shape, 30.0), 40.0 * rng.integers(0, 2, shape)]
    anchors += [rng.normal(30.0, deviation, shape) for deviation in (0.5, 20.0, 300.0)]
    offsets = [rng.normal(0.0, 0.01 * (1 + prices.std()), shape) for prices in anchors]
    return [
        anchor + sign * offset
        for anchor, offset in zip(anchors, offsets, strict=True)
        for sign in (0, 1, -1)
    ]


def _check_protocols(penalty: Penalty, lacks: Collection[type]) -> None:
    for method in ("value", "subgradient"):
        require_condition(hasattr(penalty, method), f"the penalty lacks {method}")
    for protocol in (Formulated, Conjugate):
        require_condition(
            isinstance(penalty, protocol) or protocol in lacks,
            f"the penalty is not {protocol.__name__}; if that is meant, list it in `lacks`",
        )
    require_condition(
        isinstance(penalty, Formulated) or not isinstance(penalty, Constrained),
        "a Constrained penalty must also be Formulated",
    )


def _project_onto_domain(penalty: Penalty, prices: Floats) -> Floats:
    if isinstance(penalty, Constrained):
        prices = penalty.admit(prices)
        require_condition(
            np.allclose(penalty.admit(prices), prices), "admit moves prices that it returned"
        )
    require_condition(math.isfinite(penalty.value(prices)), f"the value at {prices} is not finite")
    return prices


def _check_subgradients(penalty: Penalty, points: list[Floats]) -> None:
    values = [penalty.value(prices) for prices in points]
    for point, value in zip(points, values, strict=True):
        subgradient = penalty.subgradient(point)
        require_condition(
            np.shape(subgradient) == point.shape,
            f"the subgradient has shape {np.shape(subgradient)}",
        )
        for other_point, actual in zip(points, values, strict=True):
            linearization = value + float(np.vdot(subgradient, other_point - point))
            require_condition(
                is_at_most(linearization, actual, abs(value)),
                f"the subgradient inequality fails: the linearization at {point} gives "
                f"{linearization:.9g} "
                f"at {other_point}, above the value {actual:.9g}",
            )


def _check_formulation(penalty: Penalty, formulation: Formulation, points: list[Floats]) -> None:
    require_condition(not formulation.integer.any(), "the formulation has integer variables")
    output_count = formulation.outputs.shape[0]
    require_condition(
        output_count == points[0].size,
        f"the formulation has {output_count} outputs; expected {points[0].size}",
    )
    # A constraint's formulation is unbounded just outside it, so stay well inside.
    centroid = np.mean(points, axis=0)
    for prices in (0.9 * point + 0.1 * centroid for point in points[::3]):
        profit = -compute_optimal_cost(subtract_revenue(formulation, prices))
        value = penalty.value(prices)
        require_condition(
            is_close(profit, value, np.abs(prices).max()),
            f"at {prices} the formulation gives {profit:.9g}, but the value is {value:.9g}",
        )


def _check_conjugate(penalty: Penalty, conjugate: Conjugate, points: list[Floats]) -> None:
    for prices in points:
        shift = penalty.subgradient(prices)
        require_condition(
            _satisfies_fenchel_young(penalty, conjugate, prices, shift),
            f"the Fenchel–Young equality fails at {prices} and its subgradient {shift}",
        )
    shifts = [3.0 * penalty.subgradient(prices) for prices in points[::3]] + points[::3]
    for prices, shift in product(points, shifts):
        require_condition(
            is_at_most(
                float(np.vdot(prices, shift)), penalty.value(prices) + conjugate.conjugate(shift)
            ),
            f"the Fenchel–Young inequality fails at prices {prices} and shift {shift}",
        )


def _check_proximal_step(penalty: Penalty, conjugate: Conjugate, points: list[Floats]) -> None:
    """Check that each step s from x is a subgradient of S at the prices (x − s) / step."""
    for target, step in product(points[::3], (0.1, 10.0)):
        shift = conjugate.conjugate_prox(target, step)
        require_condition(
            np.shape(shift) == target.shape, f"conjugate_prox has shape {np.shape(shift)}"
        )
        prices = (target - shift) / step
        projected = _project_onto_domain(penalty, prices)
        require_condition(
            np.allclose(projected, prices, atol=1e-5 * (1 + np.abs(prices).max()))
            and _satisfies_fenchel_young(penalty, conjugate, projected, shift),
            f"conjugate_prox({target}, {step}) is {shift}, which is not the minimizer",
        )


def _satisfies_fenchel_young(
    penalty: Penalty, conjugate: Conjugate, prices: Floats, shift: Floats
) -> bool:
    total = penalty.value(prices) + conjugate.conjugate(shift)
    return is_close(total, float(np.vdot(prices, shift)), float(np.abs(prices * shift).sum()))
