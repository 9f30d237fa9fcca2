"""Converting queries and answers between the normalized case and the user's units of measure."""

from collections.abc import Sequence

import numpy as np
from attrs import evolve

from steadyprice.case import Unit
from steadyprice.case.scaling.factors import Scaling
from steadyprice.protocols import Answers, Pull, Query, Seams, port_count


class QueryConversion:
    """The scaling factors of a batch of units.

    Attributes:
        amounts: The factor of each port's amount, of shape (units, ports, 1).
    """

    def __init__(self, units: Sequence[Unit], scalings: Sequence[Scaling]) -> None:
        self._currency_factors = np.array([scaling.money for scaling in scalings])
        self.amounts = np.ones((len(units), port_count(units), 1))
        for amounts, unit, scaling in zip(self.amounts, units, scalings, strict=True):
            amounts[: len(unit.ports)] = scaling.get_factors(unit.ports)

    def unscale_query(self, query: Query) -> Query:
        """Return a query with each quantity multiplied by its factor."""
        price_factors = self._currency_factors[:, None, None] / self.amounts
        pull = query.pull and Pull(
            kinks=query.pull.kinks * self.amounts[..., None],
            weights=query.pull.weights * price_factors[..., None],
        )
        slack = (
            query.slack * float(self._currency_factors.min(initial=np.inf)) if query.slack else 0.0
        )
        return evolve(query, prices=query.prices * price_factors, slack=slack, pull=pull)

    def scale_answers(self, answers: Answers) -> Answers:
        """Return answers with the outputs, costs and bounds divided by their factors."""
        return evolve(
            answers,
            outputs=answers.outputs / self.amounts,
            costs=answers.costs / self._currency_factors,
            bounds=answers.bounds / self._currency_factors,
        )

    def scale_seams(self, seams: Seams) -> Seams:
        """Return seams with the costs divided by their factors."""
        return Seams(seams.states, (seams.costs.T / self._currency_factors).T)
