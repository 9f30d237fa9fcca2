"""`minimize`: the bundle method, masters and stabilizers applied to any convex function."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from steadyprice.analysis.tradeoff import solve_with_penalties
from steadyprice.api.solve import needs_baseline, solve_against_baseline
from steadyprice.arrays import Floats
from steadyprice.case import Balance, Case, Horizon, Unit
from steadyprice.dual.problem import DualProblem
from steadyprice.dual.solution import WarmStart
from steadyprice.dual.solver import DualSolver
from steadyprice.errors import InputError
from steadyprice.formulation import Formulation
from steadyprice.penalties.builder import build_penalties
from steadyprice.penalties.weights import resolve_weight_rules
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import Answers, Oracle, OracleCapabilities, Query
from steadyprice.results.result import Status
from steadyprice.runtime.progress import track_phase

type Function = Callable[[Floats], tuple[float, ArrayLike]]

MAX_COORDINATE = 1e12
"""An iterate with a larger coordinate is taken as evidence that the function is unbounded."""


@frozen(kw_only=True, eq=False)
class Minimum:
    """The result of `minimize`.

    Attributes:
        point: The final stability centre.
        value: The function value at `point`, without any stabilizer.
        error: An upper bound on the amount by which an inexact oracle understates `value`.
        penalty: The stabilizers' value at `point`.
        status: Why the method stopped.
        iterations: The number of trial steps. Each evaluates the function once or twice.
    """

    point: Floats
    value: float
    error: float
    penalty: float
    status: Status
    iterations: int


def minimize(
    function: Function | Oracle, start: ArrayLike, pipeline: Pipeline | None = None
) -> Minimum:
    """Minimize a convex function f, plus the pipeline's stabilizers.

    Args:
        function: Returns f(u) and a subgradient. Or an `Oracle` for one unit with one port, whose
            prices are u. It returns a subgradient as the output, `subgradient·u − f(u)` as the
            cost, and at most −f(u) as the bound.
        start: The initial point.
        pipeline: The master, stabilizers and limits.
    """
    point = np.array(start, float)
    if point.ndim != 1 or not np.isfinite(point).all():
        raise InputError(f"start is {start!r:.60}; expected a vector of finite numbers")
    oracle = _FunctionOracle(function) if callable(function) else function
    pipeline = evolve(pipeline or Pipeline(), oracles=[oracle])
    # With zero demand, the dual function of this case is f.
    units = [_FunctionUnit(name="f")]
    case = Case(horizon=Horizon(len(point)), balances=[Balance("energy", 0.0)], units=units)
    deadline = pipeline.deadline()
    with track_phase("Minimizing"), DualProblem(case, pipeline) as problem:
        solver = DualSolver(problem, deadline, divergence_check=_check_bounded)
        warm_start = WarmStart(prices=point[None])
        stabilizers = resolve_weight_rules(pipeline.stabilizers, case)
        if needs_baseline(stabilizers, pipeline):
            solution, _, _ = solve_against_baseline(solver, warm_start, stabilizers)
        else:
            solution = solve_with_penalties(solver, warm_start, build_penalties(stabilizers, case))
    return Minimum(
        point=solution.prices[0],
        value=-solution.estimate,
        error=solution.oracle_error,
        penalty=solution.penalty,
        status=solution.status,
        iterations=len(solution.final_state.history),
    )


def _check_bounded(point: Floats, subgradient: Floats, error: float) -> None:
    if np.abs(point).max() > MAX_COORDINATE:
        raise InputError(
            f"the function has no minimum: it still decreases at a coordinate of {MAX_COORDINATE:g}"
        )


@frozen(kw_only=True)
class _FunctionUnit(Unit):
    """The unit whose maximum profit is f. It has an oracle and no formulation."""

    @property
    def ports(self) -> tuple[str, ...]:
        return ("energy",)

    def formulate(self, horizon: Horizon) -> Formulation:
        raise InputError("the function's oracle must accept every unit")


@frozen
class _FunctionOracle:
    function: Function

    vectorized = True
    capabilities = OracleCapabilities(fast=True)

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        return True

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> _FunctionOracle:
        return self

    def answer(self, query: Query) -> Answers:
        point = query.prices[0, 0]
        value, subgradient = self.function(point.copy())
        slope = np.asarray(subgradient, float)
        if slope.shape != point.shape:
            raise InputError(f"the subgradient has shape {slope.shape}; expected {point.shape}")
        return Answers(
            outputs=slope[None, None],
            costs=np.array([slope @ point - value]),
            bounds=np.array([-value], float),
            commitments=[np.empty(0, np.int32)],
        )
