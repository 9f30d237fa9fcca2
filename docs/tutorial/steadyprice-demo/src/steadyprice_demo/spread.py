"""A stabilizer on several series at once."""

from collections.abc import Iterator

from attrs import field, frozen, validators

from steadyprice.case import Case
from steadyprice.formulation import FormulationBuilder
from steadyprice.penalties import FormulatedPenalty


@frozen
class Spread:
    """Charges the price difference across each line: S(u) = alpha Σ |u[source] − u[target]|."""

    alpha: float = field(default=1.0, validator=validators.ge(0))

    def penalties_for(self, case: Case) -> Iterator[tuple[list[str], FormulatedPenalty]]:
        """Let up to alpha MWh of demand move between the ends of each line, for free."""
        for line in case.network.lines if case.network else ():
            builder = FormulationBuilder()
            moved = builder.variables(case.horizon.periods, lower=-self.alpha, upper=self.alpha)
            ends = [f"energy:{line.source}", f"energy:{line.target}"]
            yield ends, FormulatedPenalty(builder.build([-moved, moved]))
