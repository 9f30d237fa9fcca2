"""The protocol of the model behind `solve_stochastic`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from attrs import frozen

from steadyprice.case import Case, TwoStageCase
from steadyprice.results.scenarios import StochasticValue
from steadyprice.results.schedule import Schedule


@frozen(kw_only=True, eq=False)
class StochasticSolution:
    """A two-stage case with the cost of its schedule, and a solver for single scenarios.

    Attributes:
        case: The case that was solved.
        objective: The expected cost of its recovered schedule.
        find_schedule: Returns a feasible schedule of a deterministic case: the optimal one if the
            LP relaxation is integral, and otherwise that of the run's recovery. It returns None if
            that finds none, and raises `InfeasibleError` if there is proven to be none, or
            `TimeoutError` at the run's time limit.
    """

    case: TwoStageCase
    objective: float
    find_schedule: Callable[[Case], Schedule | None]


class StochasticModel(Protocol):
    """Assigns the decisions to two stages, and values the solution against a deterministic one."""

    def build_case(
        self, scenarios: Mapping[str, Case], probabilities: Sequence[float]
    ) -> TwoStageCase:
        """Return the two-stage case, or raise `InputError` naming a difference of the scenarios."""

    def compute_value(self, solution: StochasticSolution) -> StochasticValue:
        """Return the value of the stochastic solution."""
