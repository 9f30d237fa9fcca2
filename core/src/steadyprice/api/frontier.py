"""The frontier between make-whole payments and lost opportunity cost, for one schedule."""

import itertools
import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from attrs import evolve

from steadyprice.api.solve import run_pipeline
from steadyprice.case import Case
from steadyprice.errors import InputError
from steadyprice.pipeline.parts import build_part_record, get_option_fields
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import PricingRule
from steadyprice.results.result import Iteration, Result
from steadyprice.results.rules import RuleSettlement
from steadyprice.settlement.plan import SettlementPlan

logger = logging.getLogger(__name__)

MAX_DEFAULT_WEIGHT_COUNT = 10

MIN_RELATIVE_STEP = 1e-3
"""A segment is not split if it spans less than this fraction of the frontier on either axis."""


class _FrontierPoint(NamedTuple):
    """The totals at one weight, in currency. The hard constraint has an infinite weight."""

    weight: float
    make_whole: float
    lost_opportunity: float


def sweep_rule_weights(
    case: Case,
    pipeline: Pipeline,
    weights: Sequence[float] | None,
    observer: Callable[[Iteration], None] | None,
) -> Result:
    """Recover one schedule, and settle it at each weight of the first rule that has that option.

    Args:
        case: The unit commitment problem.
        pipeline: Its other rules get one row each, after those of the weights.
        weights: In ascending order. None selects them while the frontier is computed.
        observer: Called after each iteration.
    """
    varied = next((rule for rule in pipeline.rules if _has_weight(rule)), None)
    if varied is None:
        raise InputError(
            "a sweep varies the option weight of a pricing rule, and none of the rules has it. "
            "Add zero-make-whole"
        )
    others = [rule for rule in pipeline.rules if rule is not varied]
    if weights is not None:
        rules = [*(_replace_weight(varied, weight) for weight in weights), *others]
        return run_pipeline(case, evolve(pipeline, rules=rules), observer=observer)

    selected_rules = list(pipeline.rules)

    def select_rules(settle: Callable[[PricingRule], RuleSettlement]) -> list[PricingRule]:
        chosen = _choose_weights(lambda weight: settle(_replace_weight(varied, weight)))
        selected_rules[:] = [*(_replace_weight(varied, weight) for weight in chosen), *others]
        return selected_rules

    plan = SettlementPlan(select_rules=select_rules)
    result = run_pipeline(case, pipeline, observer=observer, plan=plan)
    records = tuple(build_part_record("rule", rule) for rule in selected_rules)
    return evolve(result, pipeline=evolve(result.pipeline, rules=records))


def _has_weight(rule: PricingRule) -> bool:
    return "weight" in get_option_fields(type(rule))


def _replace_weight(rule: Any, weight: float | None) -> PricingRule:
    try:
        weighted: PricingRule = evolve(rule, weight=weight)
    except (TypeError, ValueError) as error:
        name = build_part_record("rule", rule).name
        raise InputError(f'rule "{name}": {error.args[0] if error.args else error}') from error
    return weighted


def _choose_weights(settle: Callable[[float | None], RuleSettlement]) -> list[float | None]:
    """Return ascending weights from 0 to None, the hard constraint, by dichotomic search.

    The frontier is convex, so the weight that equals a chord's slope gives the point farthest
    below that chord. The longest chord is split first.
    """
    points: list[_FrontierPoint] = []

    def add_point(weight: float | None) -> None:
        row = settle(weight)
        logger.info("Weight %s: make-whole %s", weight, row.make_whole)
        if row.make_whole is not None and row.lost_opportunity is not None:
            sort_key = float("inf") if weight is None else weight
            points.append(_FrontierPoint(sort_key, row.make_whole, row.lost_opportunity))
            points.sort()

    add_point(0.0)
    add_point(None)
    weights = {0.0}
    while len(weights) + 1 < MAX_DEFAULT_WEIGHT_COUNT:
        weight = next((slope for slope in _list_chord_slopes(points) if slope not in weights), None)
        if weight is None:
            break
        weights.add(weight)
        add_point(weight)
    return [*sorted(weights), None]


def _list_chord_slopes(points: Sequence[_FrontierPoint]) -> list[float]:
    """Return the slope between adjacent points, to two digits, by descending length."""
    if len(points) < 2:
        return []
    payment_range = points[0].make_whole - points[-1].make_whole
    loss_range = points[-1].lost_opportunity - points[0].lost_opportunity
    noise = MIN_RELATIVE_STEP**2 * max(points[-1].lost_opportunity, 1.0)
    chords = []
    for left, right in itertools.pairwise(points):
        payment_step = left.make_whole - right.make_whole
        loss_step = right.lost_opportunity - left.lost_opportunity
        has_payment_step = payment_step > max(MIN_RELATIVE_STEP * payment_range, noise)
        has_loss_step = loss_step > max(MIN_RELATIVE_STEP * loss_range, noise)
        if has_payment_step and has_loss_step and min(payment_range, loss_range) > 0:
            slope = float(f"{loss_step / payment_step:.2g}")
            if left.weight < slope < right.weight:
                chords.append((payment_step / payment_range + loss_step / loss_range, slope))
    return [slope for _, slope in sorted(chords, reverse=True)]
