"""The bundle method's algorithmic options, derived from the oracles, the case and the pipeline."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from steadyprice.dual.cut_models.cuts import PRUNE_AGGRESSIVE, PRUNE_CONSERVATIVE, PruningPolicy
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.protocols import Exploring, Oracle
from steadyprice.protocols.oracles import get_capabilities

DEFAULT_INITIAL_STEP = 3.0
"""The initial proximal parameter: an imbalance of 1% of the demand moves the price by 3%."""

COLD_START_STEP = 0.5
"""The same for a cold start with fixed-cost oracles, where distant cuts slow the master."""

RELAXED_OPTIMUM_STEP = 0.03
"""The same from the LP relaxation's prices, where only nearby cuts are useful."""

WEIGHTED_RELAXED_OPTIMUM_STEP = 0.01
"""The same with `weight_reserves_by_demand`, which lengthens the steps of reserve prices."""


class BundleOptions(NamedTuple):
    """The options of one run of the bundle method.

    Attributes:
        is_nonmonotone: Evaluate every trial point, whatever its predicted decrease.
        aggregate_cuts: Sum the cuts of each evaluation into one.
        reuse_incumbents: Replace an oracle's solution by a better schedule from the bundle.
        send_mip_starts: Pass each unit's best known commitment to its oracle.
        relax_subproblems: Allow relaxed subproblems. If any is relaxed, an integer phase follows.
        segment_cuts: Disaggregate each unit's cuts into time segments.
        prefer_arc_flow: Splice slow oracles' cuts at every common state, even on a short horizon.
        weight_reserves_by_demand: Make a reserve's proximal weight proportional to its demand.
        tolerate_null_steps: Seldom shorten the step, as the start is near the optimum.
        adaptive_metric: Reduce the proximal weight of a price whose imbalance persists.
        initial_oracle_gap: The absolute gap allowed for each unit in the first evaluation.
        initial_step: The initial proximal parameter, in units of `scale.price / scale.energy`.
        line_search: Evaluate a second point on the line through each trial point.
        screen_with_fast_oracles: Evaluate the fast oracles at a trial point before the others.
        pruning_policy: When a descent method deletes inactive cuts.
        stop_within_noise: Stop when the remaining decrease is below the oracle error.
    """

    is_nonmonotone: bool
    aggregate_cuts: bool
    reuse_incumbents: bool
    send_mip_starts: bool
    relax_subproblems: bool
    segment_cuts: bool
    prefer_arc_flow: bool
    weight_reserves_by_demand: bool
    tolerate_null_steps: bool
    adaptive_metric: bool
    initial_oracle_gap: float
    initial_step: float
    line_search: bool
    screen_with_fast_oracles: bool
    pruning_policy: PruningPolicy
    stop_within_noise: bool

    @classmethod
    def from_pipeline(
        cls,
        pipeline: Pipeline,
        oracles: Sequence[Oracle],
        *,
        has_flow_limits: bool,
        has_cuts: bool,
        may_relax_start: bool,
        starts_at_relaxed_optimum: bool = False,
        is_perturbed_demand: bool = False,
    ) -> Self:
        """Derive the options.

        Args:
            pipeline: The user's settings.
            oracles: The oracles that solve at least one subproblem.
            has_flow_limits: Whether lines can be congested.
            has_cuts: Whether the warm start has cuts.
            may_relax_start: Whether a relaxed phase may precede the integer phase.
            starts_at_relaxed_optimum: Whether the initial prices solve the LP relaxation.
            is_perturbed_demand: Whether the initial prices are optimal for a similar demand. Steps
                are then short, and a line search costs more than it gains.
        """
        capabilities = [get_capabilities(oracle) for oracle in oracles]
        is_fast = [capability.fast for capability in capabilities]
        is_adaptive = any(capability.adaptive_accuracy for capability in capabilities)
        can_splice = any(capability.splicing for capability in capabilities)
        has_slow_splicing = any(c.splicing and not c.fast for c in capabilities)
        can_relax = any(capability.relaxation for capability in capabilities)
        is_on_demand = pipeline.accuracy == "on-demand"
        is_descent = not (isinstance(pipeline.master, Exploring) and pipeline.master.explores)
        reuse_incumbents = is_on_demand and not pipeline.aggregate
        has_cheap_cuts = reuse_incumbents and all(is_fast)
        has_slow_oracles = reuse_incumbents and is_adaptive
        may_relax = (
            may_relax_start and not starts_at_relaxed_optimum and pipeline.max_iterations > 1
        )
        allows_line_search = pipeline.line_search and is_descent and not is_perturbed_demand

        initial_step = DEFAULT_INITIAL_STEP
        if starts_at_relaxed_optimum:
            initial_step = (
                WEIGHTED_RELAXED_OPTIMUM_STEP if has_slow_splicing else RELAXED_OPTIMUM_STEP
            )
        elif reuse_incumbents and not (is_adaptive or has_cuts):
            initial_step = COLD_START_STEP
        pruning_policy = PRUNE_CONSERVATIVE
        if has_cheap_cuts and not has_flow_limits:
            pruning_policy = PRUNE_AGGRESSIVE
        return cls(
            is_nonmonotone=not is_descent,
            aggregate_cuts=pipeline.aggregate,
            reuse_incumbents=reuse_incumbents,
            send_mip_starts=is_adaptive,
            relax_subproblems=reuse_incumbents and may_relax and can_relax,
            segment_cuts=can_splice and not pipeline.aggregate,
            prefer_arc_flow=has_slow_splicing,
            weight_reserves_by_demand=has_slow_splicing,
            tolerate_null_steps=has_slow_splicing and starts_at_relaxed_optimum,
            adaptive_metric=has_flow_limits,
            initial_oracle_gap=math.inf if is_on_demand else 0.0,
            initial_step=initial_step,
            line_search=has_cheap_cuts and allows_line_search,
            screen_with_fast_oracles=has_slow_oracles and any(is_fast) and is_descent,
            pruning_policy=pruning_policy,
            stop_within_noise=is_on_demand and is_adaptive,
        )
