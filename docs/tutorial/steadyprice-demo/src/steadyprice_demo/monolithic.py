"""A recovery for small linear cases."""

import time

import numpy as np
from attrs import frozen

from steadyprice.formulation import load_highs
from steadyprice.protocols import Recovered, RecoveryProblem
from steadyprice.recovery import Market


@frozen
class Monolithic:
    """Solves the monolithic MILP with HiGHS, for the unshifted demand."""

    def recover(self, problem: RecoveryProblem) -> Recovered:
        """Return the best schedule found. The core audits it."""
        market = Market.of(problem.case)
        solver = load_highs(market.formulation)
        solver.setOptionValue("time_limit", max(problem.deadline - time.time(), 0.0))
        solver.run()
        values = np.array(solver.getSolution().col_value)
        return Recovered(units=market.schedules(values), flows=market.flows(values), shifts=None)
