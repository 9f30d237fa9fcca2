"""The partition of a horizon into rolling windows."""

import math
from numbers import Real
from typing import Literal

import numpy as np
from attrs import frozen

from steadyprice.case import Horizon, Span
from steadyprice.errors import InputError
from steadyprice.settlement.make_whole import find_day_starts


@frozen
class WindowPlan:
    """Windows of binding periods, each with `look_ahead` further periods, numbered from 1.

    Attributes:
        window: The number of binding periods of a window, or `day` for calendar days.
        edges: The index of each window's first period, and then the number of periods.
    """

    horizon: Horizon
    window: int | Literal["day"]
    look_ahead: int
    edges: tuple[int, ...]

    @classmethod
    def from_hours(
        cls, horizon: Horizon, window: float | Literal["day"], look_ahead: float
    ) -> WindowPlan:
        """Return the plan for lengths in hours, or raise `InputError`."""
        length: int | Literal["day"] = "day"
        if isinstance(window, str) and window == "day":
            starts = np.flatnonzero(find_day_starts(horizon)).tolist()
        else:
            length = _convert_to_periods("window", window, horizon, allow_zero=False)
            length = min(length, horizon.periods)
            starts = list(range(0, horizon.periods, length))
        look_ahead = _convert_to_periods("look-ahead", look_ahead, horizon, allow_zero=True)
        return cls(horizon, length, look_ahead, (*starts, horizon.periods))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def get_solved_span(self, number: int) -> Span:
        """Return a window with its look-ahead."""
        stop = min(self.edges[number] + self.look_ahead, self.horizon.periods)
        return Span(self.horizon, self.edges[number - 1], stop)

    def get_binding_span(self, number: int) -> Span:
        """Return the periods of a window that enter the result."""
        return Span(self.horizon, self.edges[number - 1], self.edges[number], sparing=False)

    def describe_window(self, number: int) -> str:
        """Return a window's number and periods, for messages."""
        return f"window {number} of {len(self)}, {self.get_solved_span(number).describe()}"


def _convert_to_periods(option: str, hours: float, horizon: Horizon, *, allow_zero: bool) -> int:
    if isinstance(hours, bool) or not isinstance(hours, Real) or not math.isfinite(hours):
        expected = "a number of hours" + (', or "day"' if option == "window" else "")
        raise InputError(f"the {option} is {hours!r:.40}; expected {expected}")
    periods = min(float(hours) / horizon.hours, 2.0**53)
    if hours < 0 or (hours == 0 and not allow_zero):
        expected = "0 or more" if allow_zero else "more than 0"
        raise InputError(f"the {option} is {hours:g} h; expected {expected}")
    if abs(periods - round(periods)) > 1e-6 * min(periods, 1e3):
        raise InputError(
            f"the {option} is {hours:g} h; expected a whole number of periods, "
            f"which last {horizon.hours:g} h"
        )
    return round(periods)
