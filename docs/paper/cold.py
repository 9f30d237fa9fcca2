"""The paper's oracle: a MILP solver without warm starts, stopped at a node limit."""

import tempfile
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import evolve, frozen
from pyscipopt import SCIP_PARAMSETTING, Model

from steadyprice.case import Horizon, Unit
from steadyprice.formulation import Formulation, load_highs
from steadyprice.protocols import Answers, Query


@frozen
class ColdScip:
    """SCIP for one node without cutting planes. It ignores warm starts and the allowed gap."""

    vectorized: ClassVar[bool] = False

    def accepts(self, unit: Unit, horizon: Horizon) -> bool:
        """Accept every unit that `dp` does not."""
        return True

    def prepare(self, units: Sequence[Unit], horizon: Horizon) -> _RootNodeSolver:
        """Formulate the one unit."""
        return _RootNodeSolver(units[0], horizon)


class _RootNodeSolver:
    def __init__(self, unit: Unit, horizon: Horizon) -> None:
        self._formulation = unit.formulate(horizon)
        self._hours = horizon.hours

    def answer(self, query: Query) -> Answers:
        formulation = self._formulation
        revenues = self._hours * query.prices.ravel() @ formulation.outputs
        model = _build_model(evolve(formulation, cost=formulation.cost - revenues))
        model.setParam("limits/totalnodes", 1)
        model.optimize()
        if not model.getNSols():
            model.resetParam("limits/totalnodes")
            model.setParam("limits/solutions", 1)
            model.optimize()
        values_by_name = {variable.name: model.getVal(variable) for variable in model.getVars()}
        values = np.array([values_by_name[f"c{column}"] for column in range(formulation.size)])
        return Answers(
            outputs=(formulation.outputs @ values).reshape(query.prices.shape),
            costs=np.array([formulation.cost_of(values)]),
            bounds=np.array([model.getDualbound()]),
            commitments=[values[formulation.integer].round().astype(np.int32)],
        )


def _build_model(problem: Formulation) -> Model:
    model = Model()
    model.hideOutput()
    with tempfile.TemporaryDirectory() as directory:
        load_highs(problem).writeModel(f"{directory}/unit.mps")
        model.readProblem(f"{directory}/unit.mps")
    model.setPresolve(SCIP_PARAMSETTING.FAST)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    # Strong branching at the only node would take most of the time.
    model.setParam("branching/mostinf/priority", 10**6)
    for heuristic in ("alns", "rens"):  # These would solve smaller MILPs, beyond the one node.
        model.setParam(f"heuristics/{heuristic}/freq", -1)
    return model
