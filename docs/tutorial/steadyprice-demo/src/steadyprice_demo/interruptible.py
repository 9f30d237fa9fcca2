"""A new kind of unit."""

from attrs import frozen

from steadyprice.case import Horizon, Profile, Unit, number, profile
from steadyprice.formulation import Formulation, FormulationBuilder


@frozen(kw_only=True)
class Interruptible(Unit):
    """A factory that stops when it is called, which frees its power for others.

    Attributes:
        power: MW freed, all or nothing.
        fee: Cost of each MWh freed.
        calls: In how many periods it may be called.
    """

    power: Profile = profile(least=0)
    fee: float = number()
    calls: float = number(least=0)

    @property
    def ports(self) -> tuple[str, ...]:
        """The series that the unit supplies."""
        return ("energy",)

    def formulate(self, horizon: Horizon) -> Formulation:
        """Return the unit's schedules and their cost."""
        builder = FormulationBuilder()
        called = builder.variables(horizon.periods, upper=1, integer=True)
        power = horizon.spread(self.power) * called
        builder.require(called.total() <= self.calls)
        builder.charge(self.fee * horizon.hours * power)
        return builder.build(outputs=[power], series={"power": power, "called": called})
