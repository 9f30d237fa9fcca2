"""The conformance suite for bundle masters."""

from numbers import Real
from typing import Any

import numpy as np
from attrs import frozen

from steadyprice.api.minimize import minimize
from steadyprice.api.solve import solve
from steadyprice.arrays import Floats
from steadyprice.dual.step_rule import WithoutFallback
from steadyprice.examples.synthetic import Synthetic
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import BundleMaster, Centre, Exploring, Model, Proposal, Step, Stepper
from steadyprice.results.result import Result
from steadyprice.testing import samples
from steadyprice.testing.assertions import error_context, is_at_most, require_condition
from steadyprice.testing.reference import compute_optimum

MAXQUAD_OPTIMUM = -0.8414083


def check_master(
    master: BundleMaster | str, *, max_iterations: int = 500, accuracy: float = 1e-6
) -> None:
    """Check that a master converges to known optima, and that every bound it claims is true.

    The problems are MAXQUAD, a polyhedral function with a distant minimum, and a market: plain,
    stabilized, and under a noisy oracle. `lower_bound` is tested after every proposal and step.

    Args:
        master: The master, or its name and options.
        max_iterations: The iterations that it may take for each problem.
        accuracy: How near the optima it must come, relative to their size. Ask less of a method
            that converges slowly.
    """
    instance = make_part("master", master)
    # A non-monotone master need only approach the optimum: its cuts may never certify it.
    explores = isinstance(instance, Exploring) and instance.explores
    tolerance = accuracy if explores else accuracy / 10

    def check_optimum(status: str, value: float, expected: float) -> None:
        ending = "stopped" if status == "converged" else f"ended with {status}"
        is_near = abs(value - expected) <= accuracy * (1 + 2 * abs(expected))
        is_done = explores or status == "converged"
        require_condition(is_near and is_done, f"it {ending} at {value:.9g}, not at {expected:.9g}")

    def build_pipeline(minimum: float, **settings: Any) -> Pipeline:
        settings = {"max_iterations": max_iterations, "tolerance": tolerance} | settings
        return Pipeline(master=_BoundCheckingMaster(instance, explores, minimum), **settings)

    for name, function, start, minimum in (
        ("a polyhedral function", _evaluate_polyhedral, np.zeros(4), 7.0),
        ("MAXQUAD", _evaluate_maxquad, np.ones(10), MAXQUAD_OPTIMUM),
    ):
        with error_context(f"on {name}"):
            solution = minimize(function, start, build_pipeline(minimum))
            check_optimum(solution.status, solution.value, minimum)

    case = Synthetic().build()
    total_variation = [samples.SampleTotalVariation(alpha=50.0)]
    plain_optimum = compute_optimum(case)
    stabilized_optimum = compute_optimum(case, total_variation)
    for name, stabilizers, optimum in (
        ("", [], plain_optimum),
        ("stabilized ", total_variation, stabilized_optimum),
    ):
        with error_context(f"on a {name}market"):
            result = solve(case, build_pipeline(-optimum, stabilizers=stabilizers))
            check_optimum(result.status, result.estimate - result.penalty, optimum)
    with error_context("under a noisy oracle"):
        noisy = build_pipeline(
            -plain_optimum, oracles=["noisy:error=0.05,redraw=true"], tolerance=accuracy
        )
        _check_noisy(solve(case, noisy), plain_optimum, accuracy)


@frozen
class _BoundCheckingMaster(WithoutFallback):
    """Wraps a master, and compares its lower bound with the known optimum."""

    master: BundleMaster
    explores: bool
    optimum: float

    def start(self, step: float) -> Stepper:
        return _BoundCheckingStepper(self.master.start(step), self.optimum)


class _BoundCheckingStepper:
    def __init__(self, stepper: Stepper, optimum: float) -> None:
        self._stepper = stepper
        self._optimum = optimum
        self._proposal_count = 0

    @property
    def lower_bound(self) -> float:
        return self._stepper.lower_bound

    def propose(self, model: Model, centre: Centre) -> Proposal:
        proposal = self._stepper.propose(model, centre)
        self._proposal_count += 1
        self._check_bound()
        return proposal

    def adapt(self, step: Step) -> None:
        self._stepper.adapt(step)
        self._check_bound()

    def _check_bound(self) -> None:
        if isinstance(bound := self.lower_bound, Real):  # The loop refuses anything else.
            require_condition(
                is_at_most(bound, self._optimum),
                f"after proposal {self._proposal_count} its lower_bound is {bound:.9g}, above the "
                f"optimum {self._optimum:.9g}. The model's value is a bound only at "
                "model.minimum()",
            )


def _check_noisy(result: Result, optimum: float, accuracy: float) -> None:
    """Inequality (6): the prices are optimal to within the oracle's error at them."""
    require_condition(result.status != "iteration_limit", "it did not stop")
    require_condition(
        optimum - result.estimate <= accuracy * (1 + 2 * abs(optimum)),
        f"it stopped at an estimate of {result.estimate:.9g}, below the optimum {optimum:.9g}",
    )


def _evaluate_polyhedral(point: Floats) -> tuple[float, Floats]:
    offset = point - [300.0, -40.0, 0.5, 2.0]
    weights = np.array([1.0, 5.0, 20.0, 0.3])
    return 7.0 + float(weights @ np.abs(offset)), weights * np.sign(offset)


def _evaluate_maxquad(point: Floats) -> tuple[float, Floats]:
    """Lemaréchal's test function: the largest of five convex quadratics in ten variables."""
    index = np.arange(1.0, 11.0)
    piece = np.arange(1.0, 6.0)[:, None]
    upper = np.triu(np.exp(index[:, None] / index) * np.cos(index[:, None] * index), 1)
    coupling = np.sin(piece)[..., None] * (upper + upper.T)
    diagonal = index / 10 * np.abs(np.sin(piece)) + np.abs(coupling).sum(axis=2)
    quadratic_part = coupling @ point + diagonal * point
    linear = np.exp(index / piece) * np.sin(index * piece)
    values = (quadratic_part - linear) @ point
    return float(values.max()), (2 * quadratic_part - linear)[values.argmax()]
