"""The input and the output of a dual solve."""

import math
from collections.abc import Callable, Mapping, Sequence

from attrs import field, frozen

from steadyprice.arrays import Floats, Indices
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS
from steadyprice.dual.bundle_method import BundleMethod
from steadyprice.dual.cut_models.cuts import Cuts
from steadyprice.protocols import Mixture
from steadyprice.protocols.stabilizers import Penalties
from steadyprice.results.result import BindingLimit, Iteration, Status


@frozen(kw_only=True, eq=False)
class WarmStart:
    """The state from which a dual solve starts or resumes, in the scaled units of its problem.

    Attributes:
        prices: The initial stability centre.
        cuts: The cuts of the problem's unit groups, which are valid under any penalty and demand.
            After a relaxed phase, some groups may have none.
        flow_limit_keys: The keys of the active flow limits.
        notes: The oracles' warm-start state. Checkpoints omit it.
        best_bound: The highest proven dual bound so far. It is valid only for the same demand.
        history: The iterations of all earlier solves.
        master_seconds: The time that those spent on master problems.
        master_solvers: The number of master problems that each solver solved.
        is_relaxed_optimum: Whether `prices` are the duals of the LP relaxation.
    """

    prices: Floats
    cuts: Cuts | None = None
    flow_limit_keys: Indices = NO_LIMIT_KEYS
    notes: Sequence[object] | None = None
    best_bound: float = -math.inf
    history: tuple[Iteration, ...] = ()
    master_seconds: float = 0.0
    master_solvers: Mapping[str, int] = field(factory=dict)
    is_relaxed_optimum: bool = False

    @property
    def oracle_calls(self) -> int:
        """The number of evaluations so far, or of iterations if a checkpoint has no such count."""
        return (self.history[-1].oracle_calls or len(self.history)) if self.history else 0


@frozen(kw_only=True, eq=False)
class DualSolution:
    """The solution under one set of penalties. Most fields are those of `Result`, as arrays.

    An unknown `oracle_error` or `dual_ceiling` is infinite.

    Attributes:
        build_mixture: Returns the convex combination of schedules from the last master problem.
        unit_values: For each of the problem's units, its best subproblem objective at `prices`.
        unit_bounds: A proven lower bound on each of those.
        method: The finished bundle method, for post-optimal analysis.
        final_state: The state from which a further solve can start.
    """

    status: Status
    penalties: Penalties
    prices: Floats
    demand_shift: Floats
    total_variation: float
    estimate: float
    oracle_error: float
    penalty: float
    dual_ceiling: float
    flows: Mapping[str, Floats]
    binding_limits: tuple[BindingLimit, ...]
    build_mixture: Callable[[], Mixture]
    unit_values: Floats
    unit_bounds: Floats
    method: BundleMethod
    final_state: WarmStart

    @property
    def absolute_tolerance(self) -> float:
        """The stopping tolerance, in currency."""
        return self.method.absolute_tolerance

    @property
    def is_relaxed(self) -> bool:
        """Whether the solve was aborted while the oracles still solved relaxed subproblems."""
        return self.method.function.is_relaxed

    @property
    def best_bound(self) -> float:
        """The highest proven dual bound at any prices, in this solve or an earlier one."""
        return max(self.final_state.best_bound, self.estimate - self.oracle_error)
