"""SCIP as one would use it without steadyprice. It is a module so that workers can import it."""

import time

import numpy as np
import pyscipopt
from attrs import evolve, frozen

from steadyprice.formulation import load_highs
from steadyprice.protocols import Answers


def read_into_scip(path):
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    return model


@frozen
class ColdScip:
    """The peer: SCIP with its default settings, from scratch, to one relative gap."""

    gap: float
    directory: object
    unit: object = None
    horizon: object = None
    vectorized = False

    def accepts(self, unit, horizon):
        return True

    def prepare(self, units, horizon):
        return evolve(self, unit=units[0], horizon=horizon)

    def answer(self, query):
        formulation = self.unit.formulate(self.horizon)
        earnings = self.horizon.hours * query.prices.ravel() @ formulation.outputs
        path = self.directory / f"{self.unit.name}.mps"
        load_highs(evolve(formulation, cost=formulation.cost - earnings)).writeModel(str(path))
        model = read_into_scip(path)
        model.setParam("limits/gap", self.gap)
        model.setParam("limits/time", max(query.deadline - time.time(), 0.0))
        model.optimize()
        if model.getStatus() == "timelimit":
            raise TimeoutError
        values_by_name = {variable.name: model.getVal(variable) for variable in model.getVars()}
        values = np.array([values_by_name[f"c{column}"] for column in range(formulation.size)])
        return Answers(
            outputs=(formulation.outputs @ values).reshape(query.prices.shape),
            costs=np.array([formulation.cost_of(values)]),
            bounds=np.array([model.getDualbound()]),
            commitments=[values[formulation.integer].round().astype(np.int32)],
        )
