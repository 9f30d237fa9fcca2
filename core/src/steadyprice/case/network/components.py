"""The components of a network: lines, links, interfaces and contingencies."""

from attrs import frozen

from steadyprice.case.fields import Records, number, profile, records
from steadyprice.case.horizon import Profile


@frozen(kw_only=True)
class Line:
    """An AC line, whose flow from `source` to `target` follows the DC power flow equations.

    Attributes:
        name: Unique among lines and links.
        source: The from-bus, which the case has as the balance `energy:<bus>`.
        target: The to-bus.
        susceptance: The inverse of the reactance, on any base common to all lines. If any line has
            a phase shift, it must be in MW per radian.
        limit: The normal rating in either direction, in MW, or None.
        overload_cost: The penalty above the rating, in currency/MWh. With None, the limit is hard.
        emergency_limit: The post-contingency rating, in MW. With None, it is `limit`.
        monitored: If false, the line has no post-contingency limit.
        emergency_cost: The penalty above the post-contingency rating, in currency/MWh for each
            contingency. With None, the line's largest overload in a period, in the base case or any
            contingency, is charged once at `overload_cost`.
        phase_shift: The angle that is subtracted from the angle difference, in degrees.
    """

    name: str
    source: str
    target: str
    susceptance: float = number()
    limit: Profile | None = profile(None, least=0)
    overload_cost: Profile | None = profile(None, least=0)
    emergency_limit: Profile | None = profile(None, least=0)
    monitored: bool = True
    emergency_cost: Profile | None = profile(None, least=0)
    phase_shift: Profile = profile(0.0, least=-360, most=360)

    @property
    def outage_limit(self) -> Profile | None:
        """The effective post-contingency rating in MW, or None if there is none."""
        if not self.monitored:
            return None
        return self.limit if self.emergency_limit is None else self.emergency_limit


@frozen(kw_only=True)
class Link:
    """A branch with a controllable flow, such as an HVDC line or a converter.

    Attributes:
        name: Unique among lines and links.
        source: The from-bus, at which the flow is measured.
        target: The to-bus.
        max_flow: In MW.
        min_flow: In MW. A negative flow obeys the same equation; for losses in both directions,
            use one link for each.
        efficiency: The fraction of the flow that arrives at `target`.
        cost: In currency per MWh of flow.
    """

    name: str
    source: str
    target: str
    max_flow: Profile = profile()
    min_flow: Profile = profile(0.0)
    efficiency: Profile = profile(1.0, least=0)
    cost: Profile = profile(0.0)


@frozen(kw_only=True)
class Outage:
    """An N−1 contingency: the loss of one line, after which the emergency limits must hold.

    The security is preventive: no unit or link is redispatched.

    Attributes:
        name: Unique among contingencies.
        line: The name of the outaged line. Its loss may not split an island.
    """

    name: str
    line: str


@frozen
class Crossing:
    """One line of an interface.

    Attributes:
        line: The name of the line.
        weight: The coefficient of its flow from source to target, such as 1 or −1.
    """

    line: str
    weight: float = number(1.0)


@frozen(kw_only=True)
class Interface:
    """A flowgate: a base-case limit on a weighted sum of line flows.

    Attributes:
        name: Unique among lines, links and interfaces.
        crossings: The lines and their weights.
        min_flow: In MW, or None.
        max_flow: In MW, or None.
        overload_cost: The penalty beyond either limit, in currency/MWh. With None, they are hard.
    """

    name: str
    crossings: Records[Crossing] = records()
    min_flow: Profile | None = profile(None)
    max_flow: Profile | None = profile(None)
    overload_cost: Profile | None = profile(None, least=0)
