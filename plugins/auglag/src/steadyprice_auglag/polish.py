"""Large-neighbourhood search: sub-MIPs over the commitments with the least flip regret.

All its limits but the deadline are in `SubMip.work`, so that a run can be repeated exactly.
"""

import logging
import time

import numpy as np

from steadyprice.protocols import RecoveryProblem
from steadyprice_auglag.dispatch import Candidate, Dispatcher
from steadyprice_auglag.neighbourhoods import Neighbourhood, NeighbourhoodSampler
from steadyprice_auglag.progress import report_stage
from steadyprice_auglag.sub_mips import (
    SubMip,
    apply_improvements,
    build_sub_mips,
    compute_work_factor,
    solve_with_cuts,
)

logger = logging.getLogger(__name__)

CORE_SIZE = 150
"""Free integers in the first sub-MIP. A case with no more than these is solved as one MILP."""

CORE_SIZE_FACTORS = {0: 1.0, 3: 2.0}
"""The sub-MIPs with these indices search the core, at these multiples of `CORE_SIZE`."""

MIN_SIZE_FACTORS = {
    Neighbourhood.PEAK: 0.6,
    Neighbourhood.WINDOW: 1.0,
    Neighbourhood.UNIT: 0.6,
    Neighbourhood.HORIZON: 1.5,
}
"""The initial and least size of each kind of sub-MIP, as a multiple of `CORE_SIZE`."""

MAX_DIVE_WORK = 6000
"""A sub-MIP's dives end after this much work without a better solution, times its size factor."""

MAX_NODES = 60
MAX_FULL_MILP_NODES = 3000

NONZEROS_PER_SUB_MIP = 300_000
SUB_MIP_COUNT_RANGE = (1, 6)
"""A round has a sub-MIP for this many nonzeros of the market, whose presolve they all share."""

WORK_SHARES = {
    Neighbourhood.PEAK: 2.0,
    Neighbourhood.WINDOW: 2.0,
    Neighbourhood.UNIT: 1.0,
    Neighbourhood.HORIZON: 1.0,
}
"""The relative work that each kind of neighbourhood gets."""

MIN_PROGRESS_FRACTION = 0.03
"""The search is stalled until the gap has fallen by this fraction."""

STALL_GAPS = (0.002, 0.006)
MAX_STALLED_WORKS = (45_000, 90_000)
"""The stalled work that ends the search, between two gaps. Large gaps are rarely optimal."""

INEXACT_STALL_FACTOR = 1.5
"""That work is this much greater beside valleys, which leave a small error in every period."""

MAX_DIVE_LIMITS_PER_PERIOD = 3
CUT_SIZE_FACTOR = 1.5
CUT_STALL_FACTOR = 2.0
"""With more flow limits, all sub-MIPs get branch and cut, with these factors of size and work."""

CUT_STALL_FRACTION = 0.4
"""After this fraction of that work, windows get branch and cut, which is better on knapsacks."""

MIN_PROBING_GAP = 1e-3
"""Above this gap, it pays to tighten the formulations, and to probe each period's flip regrets."""


class _WorkAllocator:
    """Divides the work between the kinds of neighbourhood, and adapts the size of each."""

    def __init__(self) -> None:
        self._sizes = {kind: factor * CORE_SIZE for kind, factor in MIN_SIZE_FACTORS.items()}
        self._works = dict.fromkeys(WORK_SHARES, 0.0)
        self._selected_count = 0

    @property
    def total_work(self) -> float:
        """The work of all recorded sub-MIPs."""
        return sum(self._works.values())

    def select_neighbourhoods(self, count: int, can_dive: bool) -> list[tuple[int, Neighbourhood]]:
        """Return `count` pairs of free integer count and kind, for the kinds furthest behind."""
        works = {kind: work + MAX_DIVE_WORK for kind, work in self._works.items()}
        selected = []
        for _ in range(count):
            if can_dive and self._selected_count in CORE_SIZE_FACTORS:
                size = CORE_SIZE_FACTORS[self._selected_count] * CORE_SIZE
                selected.append((round(size), Neighbourhood.CORE))
            else:
                kind = min(works, key=lambda kind: works[kind] / WORK_SHARES[kind])
                works[kind] += MAX_DIVE_WORK
                size = self._sizes[kind] * (1.0 if can_dive else CUT_SIZE_FACTOR)
                selected.append((round(size), kind))
            self._selected_count += 1
        return selected

    def record_sub_mip(self, kind: Neighbourhood, free_count: int, sub_mip: SubMip) -> None:
        """Record a solved sub-MIP, which had `free_count` free integers."""
        kind = Neighbourhood.HORIZON if kind is Neighbourhood.CORE else kind
        self._works[kind] += sub_mip.work
        size = self._sizes[kind]
        if sub_mip.result.is_complete:
            # A short window may hold fewer integers than the size, and says nothing about more.
            self._sizes[kind] = max(size, 1.15 * min(free_count, size))
        else:
            self._sizes[kind] = max(0.9 * size, MIN_SIZE_FACTORS[kind] * CORE_SIZE)


def polish_schedule(
    problem: RecoveryProblem,
    dispatcher: Dispatcher,
    sampler: NeighbourhoodSampler,
    *,
    gap: float,
    deadline: float,
    max_work: float,
) -> float:
    """Improve the incumbent until its proven gap is `gap`, the search stalls, or time is up.

    Each round searches one or more sub-MIPs around the incumbent.

    Returns:
        The work done. No round starts after `max_work`.
    """
    allocator = _WorkAllocator()
    if dispatcher.gap > max(gap, MIN_PROBING_GAP) and time.time() < deadline:
        dispatcher.tighten_market()
    reference_gap = dispatcher.gap
    reference_work = 0.0
    while (candidate := dispatcher.best) and dispatcher.gap > gap and time.time() < deadline:
        max_stalled_work = np.interp(dispatcher.gap, STALL_GAPS, MAX_STALLED_WORKS)
        max_stalled_work *= compute_work_factor(candidate)
        # Dives rarely reach a better schedule from an infeasible one, or through many flow limits.
        max_limit_count = MAX_DIVE_LIMITS_PER_PERIOD * problem.case.horizon.periods
        can_dive = candidate.is_feasible and len(dispatcher.limit_keys) <= max_limit_count
        if not can_dive:
            max_stalled_work *= CUT_STALL_FACTOR
        elif (problem.values > problem.bounds).any():
            max_stalled_work *= INEXACT_STALL_FACTOR
        if allocator.total_work > min(max_work, reference_work + max_stalled_work):
            break
        is_first_round = allocator.total_work == 0
        if is_small_case(problem):
            if is_first_round and solve_full_milp(problem, dispatcher, candidate, deadline):
                break
        elif is_first_round and dispatcher.gap > MIN_PROBING_GAP:
            sampler.probe_flips(candidate, deadline)
        candidate = dispatcher.best or candidate
        sampler.explore_prices(candidate, deadline)

        suppliers = candidate.market.suppliers
        count = int(np.clip(suppliers.matrix.nnz // NONZEROS_PER_SUB_MIP, *SUB_MIP_COUNT_RANGE))
        neighbourhoods = allocator.select_neighbourhoods(count, can_dive)
        fixed_masks = list(sampler.sample_fixed_masks(candidate, neighbourhoods))
        sub_mips = list(build_sub_mips(problem, candidate, fixed_masks, dispatcher.limit_keys))
        sub_mip_gap = max(gap / 10, min(dispatcher.gap, 0.01) / 30)
        is_stalled = allocator.total_work > reference_work + CUT_STALL_FRACTION * max_stalled_work
        cut_mips = []
        for (size, kind), sub_mip in zip(neighbourhoods, sub_mips, strict=True):
            if not can_dive or (is_stalled and kind is Neighbourhood.WINDOW):
                cut_mips.append(sub_mip)
            else:
                max_dive_work = MAX_DIVE_WORK * np.clip(size / CORE_SIZE, 1.0, 2.0)
                sub_mip.search_by_diving(sub_mip_gap, max_dive_work, deadline)
        solve_with_cuts(cut_mips, sub_mip_gap, MAX_NODES, deadline, problem.workers)
        apply_improvements(dispatcher, candidate, sub_mips)

        for (_, kind), is_fixed, sub_mip in zip(neighbourhoods, fixed_masks, sub_mips, strict=True):
            allocator.record_sub_mip(kind, int((~is_fixed[suppliers.integer]).sum()), sub_mip)
        logger.debug(
            "Polish after work %d: gap %.4g %s",
            allocator.total_work,
            dispatcher.gap,
            [(kind.name, size) for size, kind in neighbourhoods],
        )
        report_stage("polish", dispatcher.gap)
        if dispatcher.gap < (1 - MIN_PROGRESS_FRACTION) * reference_gap:
            reference_gap = dispatcher.gap
            reference_work = allocator.total_work
    logger.info("Gap after the polish: %.3g", dispatcher.gap)
    return allocator.total_work


def is_small_case(problem: RecoveryProblem) -> bool:
    """Return whether one sub-MIP can free all integer variables."""
    return bool(problem.pooled.suppliers.integer.sum() <= CORE_SIZE)


def solve_full_milp(
    problem: RecoveryProblem, dispatcher: Dispatcher, candidate: Candidate, deadline: float
) -> bool:
    """Free every commitment of a small case, and return whether the optimum is proven."""
    if not len(candidate.integers):
        return True
    limits = dispatcher.limit_keys
    [sub_mip] = build_sub_mips(problem, candidate, [np.zeros(len(candidate.values), bool)], limits)
    solve_with_cuts([sub_mip], 0.0, MAX_FULL_MILP_NODES, deadline)
    apply_improvements(dispatcher, candidate, [sub_mip])
    if len(dispatcher.limit_keys) > len(limits):
        # The MILP's schedule violated flow limits that it did not include.
        return solve_full_milp(problem, dispatcher, dispatcher.best or candidate, deadline)
    suppliers = candidate.market.suppliers
    return sub_mip.result.is_complete and (
        dispatcher.best is candidate or not (suppliers.cones or suppliers.quadratic.any())
    )
