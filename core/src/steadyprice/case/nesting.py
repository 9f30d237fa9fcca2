"""Nested and zonal reserve requirements, and the consistency of a case's reserve products."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.case.coupling import Coupling
from steadyprice.case.fields import Place
from steadyprice.case.horizon import Horizon, Past, Span, convert_to_strings
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.case.verification import Audit, AuditedSeries, Auditor
from steadyprice.errors import format_suggestion
from steadyprice.formulation import Formulation, FormulationBuilder

if TYPE_CHECKING:
    from steadyprice.case.case import Case

_DOWNWARD_WORD = re.compile(
    r"(reg|res|reserve|flex|ramp|spin|[am]?frr|fcr)?"
    r"(down|downwards?|dn|dw|dwn|neg|negative|footroom)(reg|res|reserve)?"
)

_DIRECTION_ADJECTIVES = {"up": "upward", "down": "downward", "symmetric": "symmetric"}


def _convert_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else convert_to_strings(names)


@frozen(kw_only=True)
class Nesting(Coupling):
    """Reserve substitution: each MW beyond a reserve's demand counts toward all of its targets.

    With one target, a higher-quality reserve substitutes for a lower-quality one, and is never
    priced below it (price cascading). A product with no demand of its own can count toward both a
    zonal and a system requirement, and then earns the sum of their prices.

    Attributes:
        name: The name of the substituting reserve.
        counts_toward: The names of the target reserves.
    """

    counts_toward: tuple[str, ...] = field(converter=_convert_names)

    noun: ClassVar[str] = "nesting"

    def validate(self, horizon: Horizon, series: Sequence[str]) -> None:
        """Check that the case has a balance for each of the reserves."""
        context = self.place(horizon)
        if not self.counts_toward:
            context.fail("counts_toward", "is empty; expected the name of a reserve")
        references = [("name", self.name), *(("counts_toward", n) for n in self.counts_toward)]
        for key, name in references:
            if name not in series:
                hint = format_suggestion(str(name), series)
                context.fail(key, f'needs the balance "{name}", which the case lacks. {hint}')

    def formulate(self, case: Case) -> Formulation:
        """Formulate the series `passed`: the MW that count toward the targets in each period."""
        builder = FormulationBuilder()
        # The bound exceeds the sum of all requirements, so it never affects a price.
        reserve_demand = case.demand[[balance.is_reserve for balance in case.balances]]
        peak_requirement = np.abs(reserve_demand).sum(axis=0).max()
        transfer = builder.variables(case.horizon.periods, upper=2 * peak_requirement + 1.0)
        outputs = [-transfer, *[transfer] * len(self.counts_toward)]
        formulation = builder.build(outputs, {"passed": transfer})
        rows = case.rows_of([self.name, *self.counts_toward])
        return formulation.placed(rows, (len(case.series), case.horizon.periods))

    def carry(self, span: Span, past: Past) -> Self:
        """Slice the profiles to the window. A nesting has no state."""
        return span.cut(self)

    def audit(self, flows: Mapping[str, Floats], case: Case) -> Audit:
        """Check that `passed` is nonnegative."""
        series = AuditedSeries(flows, display_factor=get_scaling(case).power)
        auditor = Auditor(series, case.horizon)
        transfer = auditor.series("passed")
        auditor.at_least("substituted reserve", transfer, "zero", 0.0)
        outputs = np.zeros(case.demand.shape)
        outputs[case.rows_of([self.name])] = -transfer
        outputs[case.rows_of(self.counts_toward)] = transfer
        return auditor.finish(0.0, list(outputs))


def check_reserves(case: Case) -> None:
    """Reject a reserve that has two directions, is counted twice, or contradicts its name."""
    directions = _resolve_directions(case)
    nestings = {c.name: c for c in case.couplings if isinstance(c, Nesting)}
    reserve_names = {balance.name for balance in case.balances if balance.is_reserve}
    for nesting in nestings.values():
        context = nesting.place(case.horizon)
        reachable = _list_reachable_reserves(nesting, nestings, context)
        for name in set(reachable) - reserve_names:
            context.fail("counts_toward", f'joins "{name}", which is not a reserve')
        examples = {directions[name]: name for name in reachable if name in directions}
        if len(examples) > 1:
            descriptions = [
                f'the {adjective} "{examples[direction]}"'
                for direction, adjective in _DIRECTION_ADJECTIVES.items()
                if direction in examples
            ]
            context.fail("counts_toward", f"joins {' and '.join(descriptions)}")
    for balance in case.balances:
        words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", balance.name).lower())
        is_implicitly_up = balance.direction is None and directions.get(balance.name) == "up"
        if is_implicitly_up and any(map(_DOWNWARD_WORD.fullmatch, words)):
            Place("balance", balance.name, case.horizon).fail(
                "direction",
                "is not given, and the name suggests a downward reserve, but units offer it as "
                "upward reserve. For downward reserve, list it in their reserves with the "
                "direction down. If upward is meant, give the balance the direction up",
            )


def _resolve_directions(case: Case) -> dict[str, str]:
    """Return the direction of each reserve that has one, from its balance or its first offer."""
    balances = {balance.name: balance for balance in case.balances}
    directions: dict[str, str] = {b.name: b.direction for b in case.balances if b.direction}
    sources = dict.fromkeys(directions, "its balance says that it is")
    for unit in case.units:
        for offer in unit.reserve_offers():
            if offer.series not in balances:
                continue
            context = Place("unit", unit.name, case.horizon)
            if not balances[offer.series].is_reserve:
                context.fail("reserves", f'offer to "{offer.series}", which is not a reserve')
            direction = directions.setdefault(offer.series, offer.direction)
            source = sources.setdefault(offer.series, f'unit "{unit.name}" holds it')
            if direction != offer.direction:
                context.fail(
                    "reserves",
                    f'hold "{offer.series}" {_DIRECTION_ADJECTIVES[offer.direction]}, '
                    f"but {source} {_DIRECTION_ADJECTIVES[direction]}. "
                    "Give each offer the reserve's direction; the field reserve is always upward",
                )
    return directions


def _list_reachable_reserves(
    start: Nesting, nestings: Mapping[str, Nesting], context: Place
) -> list[str]:
    """Traverse the nestings breadth-first, and reject a reserve that is reached twice."""
    reachable = [start.name]
    for name in reachable:
        for target in nestings[name].counts_toward if name in nestings else ():
            if target in reachable:
                problem = f'leads through "{name}" to "{target}" again, so a MW would count twice'
                context.fail("counts_toward", problem)
            reachable.append(target)
    return reachable
