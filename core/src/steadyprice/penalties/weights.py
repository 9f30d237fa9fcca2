"""The weight `alpha` of a stabilizer: its tuning rule, its replacement, and its stored value."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.errors import InputError
from steadyprice.penalties.builder import build_penalties
from steadyprice.penalties.stabilizer import DifferenceStabilizer
from steadyprice.pipeline.parts import AutoWeightedStabilizer, build_part_record, get_option_fields
from steadyprice.protocols import Stabilizer, Tolerant, Weighted
from steadyprice.protocols.stabilizers import OptionallyWeighted
from steadyprice.results.result import PartRecord

PRICE_REL_TOL = 1e-7
"""Price differences below this fraction of the largest price are solver error."""


def resolve_weight_rules(stabilizers: Sequence[Stabilizer], case: Case) -> tuple[Stabilizer, ...]:
    """Reject a mix of explicit tuning rules, and then apply the default rule."""
    if {"auto", "robust"} <= set(map(get_weight_rule, stabilizers)):
        raise InputError("alpha=auto and alpha=robust cannot be mixed; choose one rule")
    return apply_default_rule(stabilizers, case)


def apply_default_rule(stabilizers: Sequence[Stabilizer], case: Case) -> tuple[Stabilizer, ...]:
    """Return the stabilizers, with `alpha=auto` for each one that was given no weight."""
    return tuple(
        AutoWeightedStabilizer(
            stabilizer, stabilizer.max_loss if isinstance(stabilizer, Tolerant) else None
        )
        if _needs_weight(stabilizer, case)
        else stabilizer
        for stabilizer in stabilizers
    )


def reset_auto_weights(
    weighted: Sequence[Stabilizer], configured: Sequence[Stabilizer], case: Case
) -> tuple[Stabilizer, ...]:
    """Return `weighted`, with `alpha=auto` again wherever `configured` specifies that rule."""
    return tuple(
        original if get_weight_rule(original) == "auto" else stabilizer
        for stabilizer, original in zip(weighted, apply_default_rule(configured, case), strict=True)
    )


def restore_weights(
    stabilizers: Sequence[Stabilizer], records: Sequence[PartRecord], case: Case
) -> Iterator[Stabilizer]:
    """Yield the stabilizers of a finished run, with the weights that its `records` state."""
    for index, stabilizer in enumerate(apply_default_rule(stabilizers, case)):
        if not is_automatic(stabilizer) or index >= len(records):
            yield stabilizer
        elif isinstance(alpha := records[index].options.get("alpha"), int | float):
            yield replace_weight(stabilizer, alpha)
        else:
            yield from _migrate_unrecorded_weights(stabilizers[index], case)


def _migrate_unrecorded_weights(stabilizer: Any, case: Case) -> Iterator[Stabilizer]:
    """Yield a stabilizer for each series, with the weights of a result of release 0.1.

    Such a result records no `alpha` where none was given. Its weights limit the demand shift to 2%
    of the demand. For a squared norm, that limit holds up to a price difference of 10 per MWh.
    """
    energy_series = [balance.name for balance in case.balances if balance.is_energy]
    for name in dict.fromkeys(stabilizer.series or energy_series):
        max_demand_shift = 0.02 * case.horizon.hours * abs(case.demand[case.rows_of([name])[0]])
        if isinstance(stabilizer, DifferenceStabilizer):
            weights = stabilizer.weights_within(max_demand_shift)
        else:
            weights = max_demand_shift / 20 if stabilizer.norm == "squares" else max_demand_shift
        yield attrs.evolve(stabilizer, alpha=weights, series=(name,))


def _needs_weight(stabilizer: Stabilizer, case: Case) -> bool:
    return isinstance(stabilizer, OptionallyWeighted) and stabilizer.needs_weight(case)


def is_automatic(stabilizer: Stabilizer) -> bool:
    """Return whether the stabilizer's weight is to be tuned."""
    return get_weight_rule(stabilizer) is not None


def get_weight_rule(stabilizer: Stabilizer) -> str | None:
    """Return `auto` or `robust` if that rule tunes the weight, or else None."""
    alpha = stabilizer.alpha if isinstance(stabilizer, Weighted) else None
    return alpha if isinstance(alpha, str) and alpha in ("auto", "robust") else None


def replace_weight(stabilizer: Stabilizer, weight: float) -> Stabilizer:
    """Return the stabilizer with another `alpha`. A list of weights is multiplied instead."""
    component: Any = (
        stabilizer.stabilizer if isinstance(stabilizer, AutoWeightedStabilizer) else stabilizer
    )
    options = get_option_fields(type(component))
    name = build_part_record("stabilizer", component).name
    if "alpha" not in options:
        raise InputError(f'stabilizer "{name}" has no option alpha, so its weight cannot be varied')
    changes: dict[str, Any] = {"max_loss": None} if "max_loss" in options else {}
    is_list = np.ndim(component.alpha) > 0
    changes["alpha"] = (
        tuple(weight * float(value) for value in component.alpha) if is_list else weight
    )
    try:
        weighted: Stabilizer = attrs.evolve(component, **changes)
    except (InputError, ValueError) as error:
        raise InputError(f'stabilizer "{name}", whose alpha is being varied: {error}') from error
    return weighted


def replace_automatic_weights(stabilizers: Sequence[Stabilizer], weight: float) -> list[Stabilizer]:
    """Return the stabilizers with `weight` in place of each tuning rule."""
    return [
        replace_weight(stabilizer, weight) if is_automatic(stabilizer) else stabilizer
        for stabilizer in stabilizers
    ]


def compute_unit_weight_penalty(stabilizer: Stabilizer, prices: Floats, case: Case) -> float:
    """Return the penalty at a weight of one, or zero if it is within the solver's error."""
    penalties = build_penalties([replace_weight(stabilizer, 1.0)], case)
    perturbed = prices + PRICE_REL_TOL * abs(prices).max() * (-1) ** np.arange(prices.shape[1])
    value, perturbed_value = (
        sum(float(penalty.value(point[row])) for row, penalty in penalties)
        for point in (prices, perturbed)
    )
    return value if value > abs(perturbed_value - value) else 0.0
