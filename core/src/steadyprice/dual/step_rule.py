"""Validation of a master's step rule, and the fallbacks after a stall."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from steadyprice.dual.master.solvers.chain import SolverChain
from steadyprice.dual.model import DualModel
from steadyprice.dual.proximal import Proximal
from steadyprice.errors import PluginError
from steadyprice.pipeline.parts import label_part
from steadyprice.protocols import BundleMaster, Centre, Proposal, Step

BOUND_REL_TOL = 1e-9
"""The floating-point error by which a lower bound may exceed an attained value, relative to |F|."""


class ValidatingStepRule:
    """A master's step rule, whose contract violations become errors that name the plugin.

    Attributes:
        master: The master in use.
        lower_bound: The step rule's lower bound on F, capped by what a model's minimum has proven.
    """

    def __init__(self, master: BundleMaster, step: float) -> None:
        self._initial_step = step
        self.lower_bound = self._model_bound = -math.inf
        self.restart(master)

    def restart(self, master: BundleMaster) -> None:
        """Start `master` with the initial step, and keep `lower_bound`."""
        self.master = master
        with self._wrap_plugin_errors():
            self._step_rule = master.start(self._initial_step)

    def propose(self, model: DualModel, centre: Centre) -> Proposal:
        """Return the validated proposal, and update `lower_bound`."""
        with self._wrap_plugin_errors():
            proposal = self._step_rule.propose(model, centre)
            _check_proposal(proposal, centre)
            self._validate_lower_bound(self._step_rule.lower_bound, model, centre)
            return model.validate_proposal(proposal)

    def adapt(self, step: Step) -> None:
        """Report the outcome of the last proposal to the step rule."""
        with self._wrap_plugin_errors():
            self._step_rule.adapt(step)

    @property
    def can_finish(self) -> bool:
        """Whether the step rule has the optional method `finish`."""
        return hasattr(self._step_rule, "finish")

    def finish(self, model: DualModel, centre: Centre) -> None:
        """Pass the last `model` to a step rule that `can_finish`, and update `lower_bound`."""
        step_rule: Any = self._step_rule
        with self._wrap_plugin_errors():
            step_rule.finish(model)
            self._validate_lower_bound(step_rule.lower_bound, model, centre)

    def _validate_lower_bound(self, claimed_bound: float, model: DualModel, centre: Centre) -> None:
        if not isinstance(claimed_bound, Real) or math.isnan(claimed_bound):
            raise ValueError(
                f"its lower_bound is {claimed_bound!r:.60}; expected a number or -math.inf"
            )
        if claimed_bound > max(self._model_bound, model.lower_bound):
            model.minimum()
        self._model_bound = max(self._model_bound, model.lower_bound)
        upper_bound = centre.value + centre.error
        tolerance = BOUND_REL_TOL * (1 + abs(centre.value))
        if claimed_bound > max(self._model_bound, upper_bound) + tolerance:
            raise ValueError(
                f"its lower_bound {claimed_bound:.9g} is false, as F is at most {upper_bound:.9g} "
                "at the centre. The model's value is a bound only at model.minimum()"
            )
        self.lower_bound = max(self.lower_bound, min(claimed_bound, self._model_bound))

    @contextmanager
    def _wrap_plugin_errors(self) -> Iterator[None]:
        try:
            yield
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            cause = error if type(error) is ValueError else repr(error)
            raise PluginError(f"{label_part('master', self.master)} failed: {cause}") from error


def _check_proposal(proposal: object, centre: Centre) -> None:
    if not isinstance(proposal, Proposal):
        description = "None" if proposal is None else f"a {type(proposal).__name__}"
        hint = ". model.minimum() is None while prices are unbounded" if proposal is None else ""
    elif np.shape(proposal.prices) != centre.prices.shape:
        description = f"prices of shape {np.shape(proposal.prices)}"
        hint = ""
    elif not np.isfinite(proposal.prices).all() or math.isnan(proposal.value):
        description = "numbers that are not finite"
        hint = ""
    else:
        return
    raise ValueError(
        f"it proposed {description}; expected a Proposal with finite prices of shape "
        f"{centre.prices.shape}{hint}"
    )


MAX_SOLVER_FALLBACKS = 2

FALLBACK_LOGGER = logging.getLogger("steadyprice.fallback")


class WithoutFallback:
    """The base class of a master under test, whose stall ends the solve."""


def apply_fallbacks(step_rule: ValidatingStepRule, solvers: SolverChain) -> Iterator[str]:
    """Apply one fallback on each `next`, and yield its description.

    Each restarts `step_rule` with the proximal master. If that is the master already, the solver of
    the last master problem also moves to the end of `solvers`.
    """
    if isinstance(step_rule.master, WithoutFallback):
        return
    if not isinstance(step_rule.master, Proximal):
        step_rule.restart(Proximal())
        yield 'the master "proximal"'
    for _ in range(MAX_SOLVER_FALLBACKS):
        step_rule.restart(Proximal())
        solver_name = solvers.demote_last_used()
        yield f'the initial step, and "{solver_name}" as the last choice of master solver'


@contextmanager
def record_fallbacks() -> Iterator[list[str]]:
    """Yield a list that receives the message of each fallback logged within the block."""
    messages: list[str] = []

    def record_message(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return True

    FALLBACK_LOGGER.addFilter(record_message)
    try:
        yield messages
    finally:
        FALLBACK_LOGGER.removeFilter(record_message)
