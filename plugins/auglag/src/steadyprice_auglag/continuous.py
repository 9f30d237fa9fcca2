"""The continuous blocks of the method of multipliers, each updated by a proximal step."""

import time
import warnings

import numpy as np
from attrs import evolve

from steadyprice import CaseWarning
from steadyprice.formulation import Formulation, FormulationBuilder, join, solve_convex
from steadyprice.protocols import Conjugate, Floats, Formulated, RecoveryProblem
from steadyprice.recovery import Sieve, holding, presolve
from steadyprice_auglag.lagrangian import Lagrangian
from steadyprice_auglag.scale import ProblemScale

MIN_NONZEROS_PER_SECOND = 1e5
"""A pessimistic speed of the QP solver, which cannot be stopped once it has started."""


class ContinuousBlock:
    """The mismatch z, the units without integer variables, the couplings and overloads, as one QP.

    On a network, variables that the current prices keep at a bound are left out of the QP.
    """

    def __init__(self, problem: RecoveryProblem, scale: ProblemScale, step_deadline: float) -> None:
        """Steps that would probably end after `step_deadline` will be skipped."""
        case = problem.case
        parts = problem.pooled.parts
        unit_parts = [part for part in parts[: len(case.units)] if not part.integer.any()]
        joined = join([*unit_parts, *parts[len(case.units) :]])
        presolved = presolve(joined)
        self._problem = presolved.formulation
        self._fixed = joined.outputs @ presolved.fixed
        self._sieve = Sieve(self._problem, case)
        self._values = self._sieve.resting(problem.prices)
        self._outputs: Floats = np.zeros(case.demand.shape)
        self._scale = scale
        self._hours = case.horizon.hours
        self._step_deadline = step_deadline
        self._residual: Formulation | None = None

    def take_step(self, lagrangian: Lagrangian) -> None:
        """Minimize the augmented Lagrangian over this block, if there is enough time."""
        if time.time() >= self._step_deadline:
            return
        pooling = lagrangian.congestion.pooling
        shape = self._outputs.shape
        is_sifted = self._sieve.idle(self._values, lagrangian.compute_prices())
        reduced = holding(self._problem, is_sifted, self._values)
        pooled = pooling.supplying(reduced.formulation)
        fixed_supply = (self._fixed + self._problem.outputs @ reduced.fixed).reshape(shape)
        qp = join([pooled, self._formulate_priced_residual(lagrangian)])
        cost_scale = self._hours * self._scale.price
        qp = evolve(qp, cost=qp.cost / cost_scale, quadratic=qp.quadratic / cost_scale)
        qp = pooling.serving(qp, lagrangian.net_demand + self._outputs - fixed_supply)
        if time.time() + qp.matrix.nnz / MIN_NONZEROS_PER_SECOND >= self._step_deadline:
            return
        if solution := solve_convex(qp, 1e-7):
            values, overload_values = np.split(
                solution.values[: pooled.size], [reduced.formulation.size]
            )
            self._values = reduced.expand(values)
            outputs = fixed_supply + (reduced.formulation.outputs @ values).reshape(shape)
            overloads = np.append(overload_values, 0.0)[pooling.rows.overload_indices]
            lagrangian.apply_continuous_step(self._outputs, outputs, overloads)
            self._outputs = outputs

    def _formulate_priced_residual(self, lagrangian: Lagrangian) -> Formulation:
        """Return a residual variable for each pooled row, with its cost in the Lagrangian."""
        limits = lagrangian.congestion
        hours = self._hours
        unweighted = self._residual
        if unweighted is None or unweighted.outputs.shape[0] != limits.pooling.size:
            unweighted = self._residual = _formulate_residual(lagrangian)
        cost = np.append(lagrangian.multipliers, limits.multipliers) @ unweighted.outputs
        quadratic = lagrangian.penalty * unweighted.quadratic
        return evolve(unweighted, cost=hours * cost, quadratic=hours * quadratic)


def _formulate_residual(lagrangian: Lagrangian) -> Formulation:
    """Return the balance residuals and limit violations, with their quadratic costs at ρ = 1."""
    periods = lagrangian.residual.shape[1]
    builder = FormulationBuilder()
    residuals = [
        builder.variables(periods, lower=-np.inf, quadratic=0.5 if is_energy else 1.0)
        for is_energy in lagrangian.is_energy
    ]
    for scenario in np.unique(lagrangian.scenario_indices):
        pools = np.flatnonzero(lagrangian.is_energy & (lagrangian.scenario_indices == scenario))
        system_residual = builder.variables(periods, lower=-np.inf, quadratic=0.5)
        builder.require(system_residual.equals(sum(residuals[pool] for pool in pools)))
    weights = lagrangian.congestion.weights
    excess = builder.variables(len(weights), lower=-np.inf, quadratic=weights)
    return builder.build([*residuals, excess])


class DemandShifts:
    """The demand shift δ of each stabilizer penalty.

    Attributes:
        penalties: Each penalty with its row or rows. Empty if the schedule serves the demand.
        values: The shift of each penalty, in MW.
    """

    def __init__(self, problem: RecoveryProblem, is_enabled: bool) -> None:
        self._shape = problem.prices.shape
        self._hours = problem.case.horizon.hours
        penalties = problem.penalties if is_enabled else ()
        self.penalties = [
            (row, penalty) for row, penalty in penalties if isinstance(penalty, Conjugate)
        ]
        if len(self.penalties) < len(penalties):
            warnings.warn(
                "a stabilizer has no conjugate, so the cost of moving demand is unknown: the "
                "result has a schedule that serves the demand, but no stabilized_schedule",
                CaseWarning,
                stacklevel=2,
            )
            self.penalties = []
        # The pricing gives only the total shift. Each penalty takes its projection of the rest.
        remainder = problem.demand_shift.copy()
        self.values = []
        for row, penalty in self.penalties:
            self.values.append(
                penalty.conjugate_prox(self._hours * remainder[row], 1e-12) / self._hours
            )
            remainder[row] -= self.values[-1]

    @property
    def is_formulated(self) -> bool:
        """Whether every penalty has a formulation, so that a dispatch can optimize all shifts."""
        return all(isinstance(penalty, Formulated) for _, penalty in self.penalties)

    def compute_total(self) -> Floats:
        """Return δ in MW, of shape (series, periods)."""
        total = np.zeros(self._shape)
        for (row, _), shift in zip(self.penalties, self.values, strict=True):
            total[row] += shift
        return total

    def take_step(self, lagrangian: Lagrangian) -> None:
        """Move each shift by the proximal step of its S*."""
        if not self.penalties:
            return
        hours = self._hours
        curvatures = lagrangian.compute_curvatures().max(axis=1)
        for index, (row, penalty) in enumerate(self.penalties):
            rows = np.ravel(row)
            shift = self.values[index]
            curvature = curvatures[row].max()
            gradient_step = shift + lagrangian.compute_prices(rows).reshape(shift.shape) / curvature
            self.values[index] = (
                penalty.conjugate_prox(hours * gradient_step, hours / curvature) / hours
            )
            lagrangian.add_supply(rows, np.atleast_2d(self.values[index] - shift))

    def formulate(self) -> list[Formulation]:
        """Return each shift as a supplier. A shift without a formulation is fixed."""
        parts = []
        for (row, penalty), shift in zip(self.penalties, self.values, strict=True):
            if isinstance(penalty, Formulated):
                part = penalty.formulate()
                part = evolve(part, outputs=(1 / self._hours) * part.outputs)
            else:
                builder = FormulationBuilder()
                part = builder.build([builder.variables(len(shift), lower=shift, upper=shift)])
                part = evolve(part, offset=penalty.conjugate(self._hours * shift))
            parts.append(part.placed(np.ravel(row), self._shape))
        return parts
