"""A new kind of coupling."""

from collections.abc import Mapping, Sequence

import numpy as np
from attrs import frozen

from steadyprice.case import Audit, Auditor, Case, Coupling, Horizon, Profile, number, profile
from steadyprice.formulation import Formulation, FormulationBuilder
from steadyprice.protocols import Floats


@frozen(kw_only=True)
class Boiler(Coupling):
    """An electric boiler, which turns energy into heat.

    Attributes:
        heat: The series that it supplies.
        capacity: MW of energy that it can take.
        efficiency: The heat from each MWh.
    """

    heat: str
    capacity: Profile = profile(least=0)
    efficiency: float = number(1.0, least=0)

    def validate(self, horizon: Horizon, series: Sequence[str]) -> None:
        """Check the fields, and that the case has the series."""
        super().validate(horizon, series)
        if missing := {"energy", self.heat}.difference(series):
            self.place(horizon).fail("heat", f'needs the balance "{min(missing)}"')

    def formulate(self, case: Case) -> Formulation:
        """Return an LP, with its two outputs placed among all the case's series."""
        builder = FormulationBuilder()
        horizon = case.horizon
        consumption = builder.variables(horizon.periods, upper=horizon.spread(self.capacity))
        formulation = builder.build(
            outputs=[-consumption, self.efficiency * consumption], series={"taken": consumption}
        )
        return formulation.placed(
            case.rows_of(["energy", self.heat]), (len(case.series), horizon.periods)
        )

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Verify a schedule without a solver, for `steadyprice check`."""
        auditor = Auditor(flows, case.horizon)
        outputs = np.zeros(case.demand.shape)
        consumption = auditor.series("taken")
        capacity = case.horizon.spread(self.capacity)
        auditor.at_least(f"{self.name}: taken", consumption, "zero", 0.0)
        auditor.at_most(f"{self.name}: taken", consumption, "capacity", capacity)
        outputs[case.rows_of(["energy", self.heat])] = -consumption, self.efficiency * consumption
        return auditor.finish(0.0, list(outputs))
