"""The base class of difference stabilizers, and the conversion of its options to weights."""

import re
from collections.abc import Iterable, Mapping
from typing import ClassVar, Literal, Self

import numpy as np
from attrs import evolve, field, frozen
from numpy.lib.stride_tricks import sliding_window_view

from steadyprice.arrays import Floats, Mask
from steadyprice.case import Case, Horizon, Span
from steadyprice.errors import InputError
from steadyprice.penalties.differences import DifferenceOperator, build_stencil
from steadyprice.penalties.norms import NORMS, DifferenceLimit, DifferencePenalty
from steadyprice.protocols import Penalty
from steadyprice.runtime.limits import MAX_MAGNITUDE

_RANGE_PATTERN = re.compile(r"(?:[^:]+:)?\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?")


def _parse_rush_option(rush: Iterable[str] | Mapping[str, str]) -> tuple[str, ...]:
    """Convert one range, a list or a mapping of them to strings such as `evening:17-20`."""
    if isinstance(rush, Mapping):
        rush = [f"{name}:{periods}" for name, periods in rush.items()]
    ranges = (rush,) if isinstance(rush, str) else tuple(map(str, rush))
    for text in ranges:
        _parse_range(text)
    return ranges


def _mark_rush_periods(ranges: Iterable[str], period_count: int) -> Mask:
    """Return whether each period lies in one of the ranges."""
    is_rush = np.zeros(period_count, bool)
    for text in ranges:
        first, last = _parse_range(text)
        if last > period_count:
            raise InputError(f'rush has "{text}"; expected periods from 1 to {period_count}')
        is_rush[first - 1 : last] = True
    return is_rush


def _slice_rush_ranges(
    ranges: Iterable[str], period_count: int, start: int, stop: int
) -> tuple[str, ...]:
    """Return the rush periods from index `start` to `stop`, renumbered from 1."""
    return tuple(map(str, np.flatnonzero(_mark_rush_periods(ranges, period_count)[start:stop]) + 1))


def _parse_range(text: str) -> tuple[int, int]:
    if match := _RANGE_PATTERN.fullmatch(text):
        first = int(match[1])
        last = int(match[2] or match[1])
        if 1 <= first <= last:
            return first, last
    raise InputError(
        f'rush has "{text:.60}"; expected a first and a last period, counted from 1, '
        "as in rush=[morning:7-9,evening:17-20]"
    )


type Alpha = float | tuple[float, ...] | Literal["auto", "robust"] | None

TYPICAL_PRICE_DIFFERENCE = 10.0


def _parse_alpha(alpha: Alpha | Iterable[float]) -> Alpha:
    if alpha is None:
        return None
    if isinstance(alpha, str):
        if alpha not in ("auto", "robust"):
            raise InputError(
                f"alpha is {alpha!r:.60}; expected a number, a list of them, auto or robust"
            )
        return alpha
    weights = np.asarray(alpha, float)
    for weight in weights.ravel():
        _check_range("alpha", weight)
    return tuple(weights.ravel().tolist()) if weights.ndim else float(weights)


def _parse_series_names(series: Iterable[str] | None) -> tuple[str, ...] | None:
    if series is None:
        return None
    return (series,) if isinstance(series, str) else tuple(series)


def _check_range(option: str, value: float | None, maximum: float = MAX_MAGNITUDE) -> None:
    if value is not None and not 0 <= value <= maximum:
        expected = f"from 0 to {maximum:g}" if value > 0 or maximum == 1 else "that is not negative"
        raise InputError(f"{option} is {value:g}; expected a number {expected}")


@frozen(kw_only=True)
class DifferenceStabilizer:
    """A weighted norm of the differences of prices. A subclass only chooses `order` and `norm`.

    ```python
    class Jerk(DifferenceStabilizer):
        order = 3
        norm = "sum"
    ```

    Its penalties enter the master problem exactly, and provide their conjugates to the recovery.

    Attributes:
        alpha: One weight, one for each of the `periods − order` differences, or `auto` for the
            largest that loses no more than the oracle's error plus the tolerance, or `robust` for
            the one whose prices are nearest to the mean over demand scenarios. The default is
            `auto`, or 1 under a `limit`.
        limit: An upper bound on the weighted norm, which then replaces the penalty.
        max_loss: The fraction of the dual value that `alpha=auto` may lose.
        rush: Ranges of periods with a smaller weight, such as `[morning:7-9,evening:17-20]`.
        rush_factor: Multiplies the weight of each difference that includes a period of `rush`.
        series: The names of the series to stabilize. By default, all energy series.
    """

    order: ClassVar[int]
    norm: ClassVar[Literal["sum", "max", "squares"]]

    alpha: Alpha = field(default=None, converter=_parse_alpha)
    limit: float | None = None
    max_loss: float | None = None
    rush: tuple[str, ...] | Mapping[str, str] = field(default=(), converter=_parse_rush_option)
    rush_factor: float = 0.1
    series: tuple[str, ...] | None = field(default=None, converter=_parse_series_names)

    def __attrs_post_init__(self) -> None:
        _check_range("limit", self.limit)
        _check_range("max_loss", self.max_loss, maximum=1)
        _check_range("rush_factor", self.rush_factor, maximum=1)
        if isinstance(self.alpha, str) and self.limit is not None:
            raise InputError(
                f"alpha={self.alpha} weighs a penalty, which limit replaces; give one of them"
            )
        is_automatic = self.alpha in ("auto", None) and self.limit is None
        if self.max_loss is not None and not is_automatic:
            raise InputError("max_loss guides the choice of a weight; expected alpha=auto with it")

    def needs_weight(self, case: Case) -> bool:
        """Return whether no option sets the weights, so that a run has to choose `alpha`.

        A subclass that overrides `weights` keeps its own, unless they are proportional to `alpha`.
        """
        if self.alpha is not None or self.limit is not None:
            return False
        demand = case.demand[[balance.is_energy for balance in case.balances]].sum(axis=0)
        try:
            doubled = evolve(self, alpha=2.0, max_loss=None).weights(demand, case.horizon)
        except InputError, ValueError:  # An option of the subclass excludes alpha.
            return False
        return np.array_equal(doubled, 2 * np.asarray(self.weights(demand, case.horizon)))

    def penalty(self, demand: Floats, horizon: Horizon) -> Penalty:
        """Return the penalty for a series with the given demand in MW."""
        is_rush = _mark_rush_periods(self.rush, horizon.periods)
        weights = self.weights(demand, horizon)
        if len(weights):
            spans_rush = sliding_window_view(is_rush, self.order + 1).any(axis=1)
            weights = np.where(spans_rush, self.rush_factor * weights, weights)
        start_periods = np.flatnonzero(weights)
        operator = DifferenceOperator(self.order, horizon.periods, start_periods)
        norm = NORMS[self.norm](weights[start_periods])
        if self.limit is None:
            return DifferencePenalty(operator, norm)
        return DifferenceLimit(operator, norm, self.limit)

    def carry(self, span: Span) -> Self:
        """Slice a list of weights and the rush periods to the rolling window `span`."""
        first = max(span.start - self.order, 0)
        alpha = self.alpha
        if isinstance(alpha, tuple):
            self.weights(np.zeros(span.whole.periods), span.whole)  # Validates their count.
            alpha = alpha[first : max(span.stop - self.order, 0)]
        rush = _slice_rush_ranges(self.rush, span.whole.periods, first, span.stop)
        return evolve(self, alpha=alpha, rush=rush)

    def weights(self, demand: Floats, horizon: Horizon) -> Floats:
        """Return the weight of each difference, before rush hours. A subclass may override this.

        Without `alpha` the weights are 1, until a run has chosen it.
        """
        count = max(horizon.periods - self.order, 0)
        if isinstance(self.alpha, str):
            raise InputError(
                f"alpha={self.alpha} is chosen while solving a case; expected a number here"
            )
        if isinstance(self.alpha, tuple) and len(self.alpha) != count:
            raise InputError(
                f"alpha has {len(self.alpha)} values; expected one number, or {count}: one for "
                f"each run of {self.order + 1} consecutive periods among the {horizon.periods}"
            )
        return np.full(count, 1.0 if self.alpha is None else self.alpha)

    def weights_within(self, allowance: Floats) -> Floats:
        """Return weights that shift no period's demand by more than its allowance in MWh.

        This is (16) in the paper for the total variation. The squared norm does not bound the
        shift: for it, the allowance holds as long as no difference exceeds 10 per MWh.
        """
        count = len(allowance) - self.order
        if count <= 0:
            return np.empty(0)
        coefficients = abs(build_stencil(self.order))
        if self.norm == "max":  # The transfers share one budget, so their effects do not add up.
            limits = sliding_window_view(allowance, len(coefficients)) / coefficients
        else:
            limits = sliding_window_view(
                allowance / np.convolve(np.ones(count), coefficients), len(coefficients)
            )
        transfers: Floats = limits.min(axis=1)
        return transfers / (2 * TYPICAL_PRICE_DIFFERENCE) if self.norm == "squares" else transfers
