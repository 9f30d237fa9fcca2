"""The periods of a case, profiles over them, and the windows of a rolling horizon."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import attrs
import numpy as np
from attrs import field, frozen

from steadyprice.arrays import Floats
from steadyprice.errors import InputError
from steadyprice.runtime.limits import MAX_PERIODS

# Type checkers see what a constructor accepts, and the serializers see what a record stores.
if TYPE_CHECKING:
    type Profile = float | Sequence[float] | Floats
    """A constant, or one value for each period. A record stores a list or an array as a tuple."""
else:
    type Profile = float | tuple[float, ...]

type Past = Mapping[str, Floats]
"""The named series of a schedule in all periods before a `Span`; empty for the first window."""

TIME_TOLERANCE_HOURS = 1e-9
"""Absorbs floating-point error when a sum of period lengths is compared with a duration."""


def convert_to_strings(values: Iterable[object]) -> tuple[str, ...]:
    """Return the values as a tuple of strings."""
    return tuple(map(str, values))


def get_period_value(profile: Profile, period: int) -> float:
    """Return the value of a stored profile at a period index."""
    return profile[period] if isinstance(profile, tuple) else cast(float, profile)


@frozen
class Horizon:
    """Consecutive periods of equal length.

    Attributes:
        periods: The number of periods.
        hours: The length of one period, in hours.
        labels: A timestamp or other label for each period, copied to the outputs. May be empty.
    """

    periods: int
    hours: float = 1.0
    labels: tuple[str, ...] = field(default=(), converter=convert_to_strings)

    def __attrs_post_init__(self) -> None:
        is_integer = isinstance(self.periods, int | np.integer)
        if not is_integer or isinstance(self.periods, bool) or not 1 <= self.periods <= MAX_PERIODS:
            raise InputError(
                f"horizon: periods is {self.periods!r}; "
                f"expected a whole number from 1 to {MAX_PERIODS:,}"
            )
        if not isinstance(self.hours, int | float) or not 1e-4 <= self.hours <= 1e4:
            raise InputError(
                f"horizon: hours is {self.hours!r}; expected a period length from 0.0001 to 10,000"
            )
        if self.labels and len(self.labels) != self.periods:
            raise InputError(f"horizon: {len(self.labels)} labels for {self.periods} periods")

    def spread(self, profile: Profile | None, missing: float = np.inf) -> Floats:
        """Broadcast a profile to a new array of shape (periods,). None is replaced by `missing`."""
        return np.full(self.periods, missing if profile is None else profile, float)

    def covering(self, hours: float) -> int:
        """Convert a duration in hours to a number of periods, rounded up."""
        return max(0, math.ceil(hours / self.hours - 1e-9))

    def describe(self, period: int) -> str:
        """Format a zero-based period index for a message, as its one-based number and its label."""
        return f"period {period + 1}" + (f" ({self.labels[period]})" if self.labels else "")


@frozen
class Span:
    """One window of a rolling horizon: the periods with indices `start` to `stop - 1`.

    Attributes:
        whole: The horizon of the full case.
        start: The index of the window's first period.
        stop: The index after its last period.
        sparing: Whether a plugin's `carry` may reserve resources for later windows by a rule of its
            own. It is false without foresight, and for a window that has no schedule otherwise.
    """

    whole: Horizon
    start: int
    stop: int
    sparing: bool = field(default=True, kw_only=True)

    @property
    def horizon(self) -> Horizon:
        """The horizon that consists of the window's periods."""
        return Horizon(self.stop - self.start, self.whole.hours, self.of(self.whole.labels))

    @property
    def is_last(self) -> bool:
        """Whether the window ends where the full horizon does."""
        return self.stop == self.whole.periods

    def of(self, values: Any) -> Any:
        """Slice a tuple of per-period values to the window. Any other value is returned as is."""
        return values[self.start : self.stop] if isinstance(values, tuple) else values

    def cut[Record](self, record: Record, **changes: Any) -> Record:
        """Return an attrs record with its `profile` fields sliced to the window, recursively.

        Args:
            record: A record over the full horizon.
            **changes: New field values, which are not sliced.
        """
        untyped_record: Any = record
        for attribute in attrs.fields(type(untyped_record)):
            if attribute.init and attribute.alias not in changes:
                value = getattr(record, attribute.name)
                sliced_value = self._slice_field(value, attribute.metadata)
                if sliced_value is not value:
                    changes[attribute.alias] = sliced_value
        return attrs.evolve(untyped_record, **changes) if changes else record

    def hours_unchanged(self, states: Floats, before: float, hours: float | None) -> float | None:
        """Return the hours since the last change of state, or None if it has never changed.

        Args:
            states: The state in each period before the window.
            before: The initial state, before the first period of the full horizon.
            hours: The time already spent in the initial state. None is an unlimited time.
        """
        change_periods = np.flatnonzero(np.diff(states, prepend=before))
        if len(change_periods):
            return self.whole.hours * float(len(states) - change_periods[-1])
        return None if hours is None else hours + self.whole.hours * len(states)

    def describe(self) -> str:
        """Format the first and the last period for a message."""
        first = self.whole.describe(self.start)
        last = self.whole.describe(self.stop - 1)
        return first if first == last else f"{first} to {last}"

    def _slice_field(self, value: Any, metadata: Mapping[str, Any]) -> Any:
        if numeric_field := metadata.get("quantity"):
            return self.of(value) if numeric_field.is_profile else value
        if "records" in metadata:
            members = tuple(map(self.cut, value))
            is_unchanged = all(new is old for new, old in zip(members, value, strict=True))
            return value if is_unchanged else members
        return self.cut(value) if attrs.has(type(value)) else value
