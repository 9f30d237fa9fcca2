"""The text of a price explanation."""

from collections.abc import Sequence

from attrs import evolve

from steadyprice.case import Case
from steadyprice.case.scaling.factors import get_scaling
from steadyprice.results.firmness import Explanation, Part, Setter
from steadyprice.results.formatting import format_amount, format_list, format_periods
from steadyprice.results.scaling import unscale_result

MAX_NAMED_UNITS = 3
MAX_NAMED_LIMITS = 4

SUPPLIES_LESS = "supplies less"
REPLACES_ENERGY = "replaces the energy"
_PLURAL_ACTIONS = {SUPPLIES_LESS: "supply less", REPLACES_ENERGY: "replace the energy"}


def format_explanation(
    explanation: Explanation,
    case: Case,
    coupling_names: Sequence[str],
    typical_price: float,
    *,
    is_plateau: bool,
) -> str:
    """Return sentences on the price, its marginal units and its components.

    Args:
        explanation: In the units of measure of `case`; the text uses the user's.
        case: The normalized case.
        coupling_names: The couplings and stabilizers that link the price to other periods.
        typical_price: Determines the number of decimals.
        is_plateau: Whether the linked periods have the same price.
    """
    explanation, scale = _convert_to_user_units(explanation, case, typical_price)
    clauses = [_format_marginal_units(explanation), _format_components(explanation.parts, scale)]
    sentences = [f"{_format_price(explanation, case, scale)}: {'; '.join(filter(None, clauses))}"]
    if explanation.shared_with:
        periods = format_periods(explanation.shared_with)
        relation = "it shares its price with" if is_plateau else "its price is linked to"
        sentences.append(f"Through {format_list(coupling_names)}, {relation} {periods}")
    if congestion := _format_components(explanation.congestion, scale):
        sentences.append(f"Relative to the system price, this LMP includes {congestion}")
    return ". ".join(sentences) + "."


def mark_unconfirmed(explanation: Explanation, case: Case, typical_price: float) -> Explanation:
    """Return `explanation` without its marginal units, which the oracles have not confirmed."""
    unscaled, scale = _convert_to_user_units(explanation, case, typical_price)
    return evolve(
        explanation,
        setters=(),
        parts=(Part(kind="rest", cause="an unconfirmed marginal unit", amount=explanation.price),),
        is_last=False,
        shared_with=(),
        sentence=(
            f"{_format_price(unscaled, case, scale)}: the oracle calls or the time ran out before "
            "the marginal unit was confirmed."
        ),
    )


def _convert_to_user_units(
    explanation: Explanation, case: Case, typical_price: float
) -> tuple[Explanation, float]:
    factor = get_scaling(case).get_price_factor(explanation.series)
    return unscale_result(explanation, case), typical_price * factor


def _format_price(explanation: Explanation, case: Case, scale: float) -> str:
    labels = case.horizon.labels
    time = f"at {labels[explanation.period - 1]}" if labels else f"in period {explanation.period}"
    return f"{format_amount(explanation.price, scale)} {time}"


def _format_marginal_units(explanation: Explanation) -> str:
    increasing = [setter for setter in explanation.setters if setter.share > 0]
    if not increasing:
        return "no known schedule can supply more or less"
    actions = []
    for setter in increasing:
        action = setter.action
        if setter.is_unit:
            action = f"marginal {_format_name(setter)} {action}"
        if len(explanation.setters) > 1:
            action += f" ({setter.share:.0%})"
        actions.append(action)
    text = format_list(actions, MAX_NAMED_UNITS)
    reactions = []
    for singular, plural in _PLURAL_ACTIONS.items():
        names = [
            _format_name_with_periods(setter, explanation.period)
            for setter in explanation.setters
            if setter.share < 0 and setter.action == singular
        ]
        if names:
            verb = singular if len(names) == 1 else plural
            reactions.append(f"{format_list(names, MAX_NAMED_UNITS)} {verb}")
    if reactions:
        text += f", while {format_list(reactions)}"
    return f"nothing can supply more; for the last MWh, {text}" if explanation.is_last else text


def _format_name_with_periods(setter: Setter, explained_period: int) -> str:
    if setter.periods == (explained_period,):
        return _format_name(setter)
    return f"{_format_name(setter)} (in {format_periods(setter.periods)})"


def _format_name(setter: Setter) -> str:
    if not setter.is_unit:
        return f"the {setter.name}"
    if setter.alike:
        return f"unit {setter.name} (one of {len(setter.alike) + 1} equivalent units)"
    return f"unit {setter.name}"


def _format_components(parts: Sequence[Part], scale: float) -> str:
    """List the components that do not round to zero, summing those with the same cause."""
    merged: dict[tuple[str, str], Part] = {}
    named_limits = [part.cause for part in parts if part.kind == "limit"][:MAX_NAMED_LIMITS]
    for part in parts:
        is_minor_limit = part.kind == "limit" and part.cause not in named_limits
        total = evolve(part, cause="other lines") if is_minor_limit else part
        if previous := merged.get((total.kind, total.cause)):
            periods = tuple(sorted({*total.periods, *previous.periods}))
            total = evolve(total, amount=total.amount + previous.amount, periods=periods)
        merged[total.kind, total.cause] = total
    return format_list(
        [
            f"{format_amount(part.amount, scale)} {_format_cause(part)}"
            for part in merged.values()
            if format_amount(abs(part.amount), scale) != format_amount(0.0, scale)
        ]
    )


def _format_cause(part: Part) -> str:
    match part.kind:
        case "cost":
            return f"of {part.cause}"
        case "periods":
            return f"from {part.cause} in {format_periods(part.periods)}"
        case "limit":
            return f"of congestion on {part.cause}"
        case "series":
            return f"from the shadow price of {part.cause}"
    return f"from {part.cause}"
