"""The stochastic model `two-stage`."""

import warnings
from collections.abc import Mapping, Sequence

from attrs import field, frozen
from attrs.validators import ge, optional

from steadyprice import CaseWarning, StochasticValue, format_list
from steadyprice.case import Case, ThermalUnit, TwoStageCase
from steadyprice.protocols import StochasticSolution
from steadyprice_stochastic.value import compute_stochastic_value

_MAX_LISTED_NAMES = 5


@frozen(kw_only=True)
class TwoStage:
    """Commits thermal units before the scenario is known, and decides all else after it.

    Attributes:
        fast_start: A thermal unit commits in the second stage if its minimum up time is at most
            this many hours.
        second_stage: The names of further thermal units that commit in the second stage.
    """

    fast_start: float | None = field(default=None, validator=optional(ge(0)))
    second_stage: tuple[str, ...] = ()

    def build_case(
        self, scenarios: Mapping[str, Case], probabilities: Sequence[float]
    ) -> TwoStageCase:
        """Return the two-stage case, and warn of any scenario of probability 0."""
        second_stage = [*self.second_stage, *self._find_fast_start_units(scenarios)]
        case = TwoStageCase.from_scenarios(scenarios, probabilities, second_stage=second_stage)
        if omitted := [name for name in scenarios if name not in case.scenarios]:
            warnings.warn(
                "scenarios of probability 0 have no prices, and the commitment need not serve "
                f"them: {format_list(omitted, _MAX_LISTED_NAMES)}",
                CaseWarning,
                stacklevel=2,
            )
        return case

    def compute_value(self, solution: StochasticSolution) -> StochasticValue:
        """Compare the solution with the commitment for the mean scenario."""
        return compute_stochastic_value(solution)

    def _find_fast_start_units(self, scenarios: Mapping[str, Case]) -> set[str]:
        """Return the thermal units that pass the test of `fast_start` in every scenario."""
        if (max_min_up := self.fast_start) is None:
            return set()
        names = set.intersection(
            *(
                {
                    u.name
                    for u in case.units
                    if isinstance(u, ThermalUnit) and u.min_up <= max_min_up
                }
                for case in scenarios.values()
            )
        )
        if not names:
            message = f"fast_start selects no unit: every minimum up time is above {max_min_up:g} h"
            warnings.warn(message, CaseWarning, stacklevel=2)
        return names
