"""Reference solutions for the conformance suites, from a general MILP solver."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen

from steadyprice.arrays import Floats
from steadyprice.case import Case, Horizon, Unit
from steadyprice.errors import InfeasibleError
from steadyprice.formulation import Formulation, FormulationBuilder, join
from steadyprice.formulation.solvers import compute_optimal_cost, solve_to_optimality
from steadyprice.penalties.builder import build_penalties
from steadyprice.protocols import (
    Answers,
    Formulated,
    OracleCapabilities,
    Query,
    Stabilizer,
    values_of,
)
from steadyprice.recovery import Market


def compute_optimum(case: Case, stabilizers: Sequence[Stabilizer] = ()) -> float:
    """Return the optimum of the primal problem, in which the stabilizers may shift the demand."""
    shifts = []
    for row, penalty in build_penalties(stabilizers, case):
        assert isinstance(penalty, Formulated)
        shift = penalty.formulate().placed(np.ravel(row), (len(case.series), case.horizon.periods))
        shifts.append(evolve(shift, outputs=(1 / case.horizon.hours) * shift.outputs))
    return compute_optimal_cost(Market.of(case).including(shifts).formulation)


def compute_optimal_schedules(case: Case) -> dict[str, dict[str, Floats]]:
    """Return each unit's named series in an optimal solution of the monolithic MILP."""
    market = Market.of(case)
    values = solve_to_optimality(market.formulation)
    if values is None:
        raise InfeasibleError("the case has no optimal schedule")
    return market.schedules(values)


@frozen
class ReferenceOracle:
    """Solves any unit exactly, and slowly."""

    vectorized: ClassVar[bool] = True
    capabilities: ClassVar[OracleCapabilities] = OracleCapabilities(draws="all", extensions="all")

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept every unit."""
        return True

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> _ReferenceSubproblems:
        """Formulate the units."""
        return _ReferenceSubproblems(units, horizon)


class _ReferenceSubproblems:
    def __init__(self, units: Sequence[Unit], horizon: Horizon) -> None:
        self._units = units
        self._horizon = horizon
        self._formulations = [unit.formulate(horizon) for unit in units]

    def answer(self, query: Query) -> Answers:
        outputs = np.zeros(query.prices.shape)
        costs = []
        commitments = []
        for index, (unit, formulation) in enumerate(
            zip(self._units, self._formulations, strict=True)
        ):
            ports = len(unit.ports)
            buyer = self._formulate_buyer(query, index, ports)
            values = solve_to_optimality(join([formulation, buyer]).serving(outputs[index, :ports]))
            if values is None:
                raise InfeasibleError(f'unit "{unit.name}" has no best schedule')
            unit_values = values[: formulation.size]
            outputs[index, :ports] = (formulation.outputs @ unit_values).reshape(ports, -1)
            costs.append(formulation.cost_of(unit_values))
            commitments.append(unit_values[formulation.integer].round().astype(np.int32))
        bounds = values_of(outputs, np.array(costs), query, self._horizon)
        return Answers(
            outputs=outputs, costs=np.array(costs), bounds=bounds, commitments=commitments
        )

    def _formulate_buyer(self, query: Query, index: int, ports: int) -> Formulation:
        """Return a block that buys any output at its price, and adds the proximal term."""
        builder = FormulationBuilder()
        periods = self._horizon.periods
        purchases = [builder.variables(periods, lower=-np.inf) for _ in range(ports)]
        for port, output in enumerate(purchases):
            builder.charge(-self._horizon.hours * query.prices[index, port] * output)
            if query.pull is not None:
                kinks = query.pull.kinks[index, port]
                weights = query.pull.weights[index, port]
                for kink, weight in zip(kinks.T, weights.T, strict=True):
                    distance = builder.variables(periods)
                    builder.require(distance >= output - kink, distance >= kink - output)
                    builder.charge(weight * distance)
        return builder.build([-output for output in purchases])
