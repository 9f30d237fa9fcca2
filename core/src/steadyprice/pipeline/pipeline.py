"""The components and limits of a run."""

import math
import os
import time
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, Literal

from attrs import evolve, field, frozen

from steadyprice.case import Case
from steadyprice.errors import InputError
from steadyprice.pipeline.parts import make_part
from steadyprice.pipeline.registry import Kind, get_registry
from steadyprice.protocols import (
    BundleMaster,
    CaseValidator,
    Executor,
    Oracle,
    PricingRule,
    PrimalRecovery,
    Stabilizer,
)
from steadyprice.runtime.limits import MAX_DRAWS

type PartSpecification = str | Mapping[str, Any]


def _make_parts(kind: Kind, choices: object) -> tuple[Any, ...]:
    if isinstance(choices, str | Mapping) or not isinstance(choices, Iterable):
        return (make_part(kind, choices),)
    return tuple(make_part(kind, choice) for choice in choices)


def _make_oracles(
    choices: Iterable[Oracle | PartSpecification] | Oracle | PartSpecification,
) -> tuple[Oracle, ...]:
    return _make_parts("oracle", choices)


def _make_stabilizers(
    choices: Iterable[Stabilizer | PartSpecification] | Stabilizer | PartSpecification,
) -> tuple[Stabilizer, ...]:
    return _make_parts("stabilizer", choices)


def _make_master(choice: BundleMaster | PartSpecification) -> BundleMaster:
    master: BundleMaster = make_part("master", choice)
    return master


def _make_recovery(choice: PrimalRecovery | PartSpecification | None) -> PrimalRecovery | None:
    return None if choice is None else make_part("recovery", choice)


def _make_rules(
    choices: Iterable[PricingRule | PartSpecification] | PricingRule | PartSpecification,
) -> tuple[PricingRule, ...]:
    """Expand `all` to every installed rule that has a priority."""
    if isinstance(choices, str | Mapping) or not isinstance(choices, Iterable):
        choices = [choices]
    rules: list[PricingRule] = []
    for choice in choices:
        if isinstance(choice, str) and choice.casefold() == "all":
            registry = get_registry()
            registry.get_default_name("rule")  # Names the distribution if no rule is installed.
            rules += _make_parts(
                "rule", map(registry.get_shortest_name, registry.list_by_priority("rule"))
            )
        else:
            rules.append(make_part("rule", choice))
    return tuple(rules)


def _make_executor(choice: Executor | PartSpecification) -> Executor:
    executor: Executor = make_part("executor", choice)
    return executor


def _convert_names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _convert_scenarios(
    scenarios: str | os.PathLike[str] | Mapping[str, Any] | None,
) -> str | Mapping[str, Any] | None:
    if scenarios is None or (isinstance(scenarios, Mapping) and scenarios):
        return scenarios
    if isinstance(scenarios, str | os.PathLike):
        return os.fspath(scenarios)
    raise InputError(f"scenarios is {scenarios!r:.60}; expected a path, or demands by their names")


@frozen(kw_only=True)
class Pipeline:
    """How to price a case. Each part is an object, or a name such as `"tv:alpha=50"`.

    Attributes:
        oracles: Each unit goes to the first that accepts it, or else to the fastest installed one.
        master: Chooses the next trial point of the bundle method.
        stabilizers: Their penalties add up.
        recovery: Finds a schedule after pricing.
        rules: Pricing rules under which the schedule is settled too, or `"all"`. Without a
            `recovery`, they select the default one.
        make_whole_window: Over what a unit's losses are netted: the `horizon`, each `day`, or
            each `run` from a start to a stop.
        executor: Where subproblems are solved.
        workers: How many cores to use. None is all.
        tolerance: The relative accuracy of the dual value at which to stop.
        time_limit: Seconds for the whole run.
        max_iterations: The most iterations for one set of prices.
        accuracy: `on-demand` allows inexact oracles a larger gap far from the optimum, and reuses
            stored schedules that are better. `fixed` always requests the oracle's best accuracy.
        aggregate: Model all units and penalties together, with one cut for each oracle call.
        compare_plain: Also find the prices without stabilizers, and report the gain and the loss.
        line_search: With fast oracles, evaluate a second point on the line to each trial point.
            That saves time. Switch it off to run a master as it is published.
        explain: Find the marginal units of each price, and their costs.
        ranges: Find for each price an interval that holds every optimal one.
        series: On a network of over ten buses, `explain` and `ranges` cover the system price, the
            series that are not energy, and the series named here.
        ensemble: Also price this many random samples of the energy demand.
        forecast_error: The standard deviation of the samples, as a fraction of the demand. None is
            0.003. Each period's error is the same at all buses.
        error_correlation: The correlation of two errors an hour apart, from 0 to 1.
        seed: The random seed of the samples.
        scenarios: The members of the ensemble, instead of samples, or the scenarios of
            `solve_stochastic`. Either the path of a table, or for each name the total MW of energy
            by period, or a mapping with MW for any series, bus or renewable unit, and optionally
            a `probability`.
        name: What comparisons call the pipeline. One from a file is named after it by default.
    """

    oracles: tuple[Oracle, ...] = field(default=(), converter=_make_oracles)
    master: BundleMaster = field(factory=lambda: _make_master("proximal"), converter=_make_master)
    stabilizers: tuple[Stabilizer, ...] = field(default=(), converter=_make_stabilizers)
    recovery: PrimalRecovery | None = field(default=None, converter=_make_recovery)
    rules: tuple[PricingRule, ...] = field(default=(), converter=_make_rules)
    make_whole_window: Literal["horizon", "day", "run"] = "horizon"
    executor: Executor = field(
        factory=lambda: _make_executor("processes"), converter=_make_executor
    )
    workers: int | None = None
    tolerance: float = 1e-6
    time_limit: float | None = None
    max_iterations: int = 2000
    accuracy: Literal["on-demand", "fixed"] = "on-demand"
    aggregate: bool = False
    compare_plain: bool = False
    line_search: bool = True
    explain: bool = False
    ranges: bool = False
    series: tuple[str, ...] = field(default=(), converter=_convert_names)
    ensemble: int | None = None
    forecast_error: float | None = None
    error_correlation: float = 0.0
    seed: int = 0
    scenarios: str | Mapping[str, Any] | None = field(default=None, converter=_convert_scenarios)
    name: str | None = field(default=None, eq=False)

    def __attrs_post_init__(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance is {self.tolerance}; expected a number between 0 and 1")
        if self.time_limit is not None and not 0 < self.time_limit < math.inf:
            raise InputError(f"time_limit is {self.time_limit}; expected seconds, more than 0")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations is {self.max_iterations}; expected at least 1")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"workers is {self.workers}; expected at least 1")
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"name is {self.name!r:.60}; expected some text")
        if self.accuracy not in ("on-demand", "fixed"):
            raise InputError(f"accuracy is {self.accuracy!r}; expected on-demand or fixed")
        if self.make_whole_window not in ("horizon", "day", "run"):
            raise InputError(
                f"make_whole_window is {self.make_whole_window!r:.60}; expected horizon, day or run"
            )
        if self.explain and self.aggregate:
            raise InputError("explain needs disaggregated cuts, so it excludes aggregate")
        self._validate_ensemble()

    def _validate_ensemble(self) -> None:
        sample_count = self.ensemble
        error = self.forecast_error
        correlation = self.error_correlation
        if sample_count is not None and not (
            isinstance(sample_count, Integral) and 1 <= sample_count <= MAX_DRAWS
        ):
            raise InputError(f"ensemble is {sample_count}; expected from 1 to {MAX_DRAWS:,} draws")
        if error is not None and not 0 <= error <= 1:
            raise InputError(
                f"forecast_error is {error:g}; expected a share of the demand from 0 to 1, "
                "such as 0.003"
            )
        if not 0 <= correlation <= 1:
            raise InputError(f"error_correlation is {correlation:g}; expected a number from 0 to 1")
        if not (isinstance(self.seed, Integral) and 0 <= self.seed < 2**63):
            raise InputError(f"seed is {self.seed}; expected a whole number that is not negative")
        if self.scenarios is not None and (sample_count or error is not None or correlation):
            raise InputError("scenarios take the place of an ensemble's draws; give one of them")

    @property
    def has_ensemble(self) -> bool:
        """Whether an ensemble is requested. `forecast_error` alone requests 20 samples."""
        settings = (self.ensemble, self.forecast_error, self.scenarios)
        return any(setting is not None for setting in settings) or self.error_correlation > 0

    def deadline(self) -> float:
        """Return the `time.time()` at which a run that begins now has to end."""
        return time.time() + (self.time_limit or math.inf)

    @property
    def cores(self) -> int:
        """`workers`, or else the number of cores that this process may use."""
        if self.workers is not None:
            return self.workers
        return os.process_cpu_count() or 1


def prepare_rules(pipeline: Pipeline, case: Case) -> Pipeline:
    """Validate `case` against the pricing rules, and add the default recovery if they need one."""
    for rule in pipeline.rules:
        if isinstance(rule, CaseValidator):
            rule.validate_case(case)
    if pipeline.rules and pipeline.recovery is None:
        return evolve(pipeline, recovery=get_registry().get_default_name("recovery"))
    return pipeline
