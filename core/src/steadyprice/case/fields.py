"""attrs field factories with bounds, and their validation with errors that name the location."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import attrs
import numpy as np
from attrs import frozen

from steadyprice.case.horizon import Horizon, Profile
from steadyprice.errors import InputError
from steadyprice.runtime.inputs import record_input
from steadyprice.runtime.limits import MAX_MAGNITUDE

if TYPE_CHECKING:
    type Records[Record] = tuple[Record, ...] | list[Record]
    """The annotation of a field that is declared with `records`. A list is stored as a tuple."""
else:
    type Records[Record] = tuple[Record, ...]

_MAX_NAMES_IN_MESSAGE = 3


@frozen
class NumericField:
    """The valid values of a numeric field, stored in its metadata under the key `quantity`."""

    is_profile: bool
    lower: float
    upper: float
    is_optional: bool

    def is_valid(self, value: object) -> bool:
        """Return whether a value is a single float within the bounds."""
        return (
            type(value) is float
            and self.lower <= value <= self.upper
            and -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE
        )


type _FieldBounds = tuple[str, NumericField | None, float, float]
"""A field's name, its declaration (None for nested records), and the range of valid scalars."""


def number(
    default: Any = attrs.NOTHING, *, least: float = -math.inf, most: float = math.inf
) -> Any:
    """Declare an attrs field that holds one finite number.

    Args:
        default: The default value. None also makes None a valid value.
        least: The inclusive lower bound.
        most: The inclusive upper bound.
    """
    metadata = {"quantity": NumericField(False, least, most, default is None)}
    return attrs.field(default=default, converter=convert_numbers, metadata=metadata)


def profile(
    default: Any = attrs.NOTHING, *, least: float = -math.inf, most: float = math.inf
) -> Any:
    """Declare an attrs field that holds a `Profile`. The parameters are those of `number`."""
    metadata = {"quantity": NumericField(True, least, most, default is None)}
    return attrs.field(default=default, converter=convert_numbers, metadata=metadata)


def number_list(default: Any, converter: Callable[[Any], Any] | None = None) -> Any:
    """Declare an attrs field of one or several numbers, to be validated by `Place.check_list`."""
    converter = converter or convert_numbers
    return attrs.field(default=default, converter=converter, metadata={"listed": True})


def records(default: Any = ()) -> Any:
    """Declare an attrs field that holds a tuple of records, which are validated recursively."""
    return attrs.field(default=default, converter=convert_to_tuple, metadata={"records": True})


def label_field() -> Any:
    """Declare optional text for reports, ignored by equality, unit grouping and checkpoints."""
    return attrs.field(default=None, eq=False, kw_only=True, metadata={"label": True})


def coordinate_field() -> Any:
    """Declare an optional number that, like a `label_field`, is used only by reports."""
    metadata = {"quantity": NumericField(False, -math.inf, math.inf, True), "label": True}
    return attrs.field(
        default=None, converter=convert_numbers, eq=False, kw_only=True, metadata=metadata
    )


def file_path(default: Any = attrs.NOTHING) -> Any:
    """Declare a field of a unit or coupling that holds the absolute path of a file.

    In a case file, a relative path is resolved against the directory of that file.
    """
    return attrs.field(default=default, converter=_resolve_path, metadata={"path": True})


def exceeds_limit(value: Any, limit: Any) -> Any:
    """Return, elementwise, whether `value` exceeds `limit` by more than floating-point error."""
    return value - 1e-14 > limit + 1e-9 * abs(limit)


def format_names(names: list[str]) -> str:
    """Quote the first few names for a message, and count the others."""
    text = ", ".join(f'"{name}"' for name in names[:_MAX_NAMES_IN_MESSAGE])
    omitted_count = len(names) - _MAX_NAMES_IN_MESSAGE
    return f"{text} and {omitted_count:,} more" if omitted_count > 0 else text


@frozen
class Place:
    """The validation context of one record, such as a unit: the location that its errors name.

    Attributes:
        noun: The kind of record, such as `unit` or `line`.
        name: The name of the record.
        horizon: The case's horizon, against which profiles are checked.
        simplified: The cost error of each simplification passed to `simplify`, by description.
        doubts: The message of each warning passed to `warn`, by consequence.
    """

    noun: str
    name: str
    horizon: Horizon
    simplified: dict[str, float] = attrs.field(factory=dict, init=False, eq=False)
    doubts: dict[str, str] = attrs.field(factory=dict, init=False, eq=False)

    def warn(self, consequence: str, sentence: str) -> None:
        """Record a warning. The case issues one for all units with the same `consequence`."""
        self.doubts[consequence] = f'{self.noun} "{self.name}": {sentence}'

    def simplify(self, how: str, error: float) -> None:
        """Record a simplification that understates a schedule's cost by at most `error`."""
        self.simplified[how] = error

    def fail(self, field: str, problem: str) -> NoReturn:
        """Raise `InputError` with the message `<noun> "<name>": <field> <problem>`."""
        raise InputError(f'{self.noun} "{self.name}": {field} {problem}', self.name, field)

    def check_fields(self, record: object, path: str = "") -> None:
        """Validate every field declared with `number`, `profile` or `records`.

        Args:
            record: An attrs instance.
            path: The prefix of the field names in messages, for a nested record.
        """
        record_type: type = type(record)
        for name, numeric_field, lower, upper in _list_field_bounds(record_type):
            value = getattr(record, name)
            if type(value) is float and lower <= value <= upper:
                continue
            if numeric_field is None:
                if not all(map(_has_only_valid_scalars, value)):
                    for member_path, member in self._iterate_members(path + name, value):
                        self.check_fields(member, f"{member_path}.")
            elif not (value is None and numeric_field.is_optional):
                self._check_value(path + name, value, numeric_field)

    def check_order(
        self, low_field: str, low: Profile | None, high_field: str, high: Profile | None
    ) -> None:
        """Check `low <= high` in every period, up to floating-point error. None is no limit."""
        if low is None or high is None:
            return
        if isinstance(low, float) and isinstance(high, float) and low <= high:
            return
        lows = self.horizon.spread(low)
        highs = self.horizon.spread(high)
        for t in np.flatnonzero(lows > highs + 1e-13 * np.abs(highs)):
            problem = f"of {lows[t]:.15g} is above its {high_field} of {highs[t]:.15g}"
            if isinstance(low, tuple) or isinstance(high, tuple):
                problem += f" in {self.horizon.describe(int(t))}"
            self.fail(low_field, problem)

    def check_list(
        self,
        field: str,
        value: object,
        count: int,
        members: str,
        *,
        least: float = -math.inf,
        optional: bool = False,
    ) -> None:
        """Validate a `value` that is one number, or a tuple of `count` numbers.

        Args:
            field: The name of the field, for messages.
            value: The value of the field.
            count: The required length of a tuple.
            members: What the entries stand for, such as `windows`, for messages.
            least: The inclusive lower bound.
            optional: Whether an entry may be None.
        """
        if isinstance(value, tuple):
            self._check_length(field, value, count, members)
        numeric_field = NumericField(False, least, math.inf, optional)
        for entry in value if isinstance(value, tuple) else (value,):
            if not (entry is None and optional):
                self._check_number(field, entry, numeric_field)

    def _iterate_members(
        self, field: str, members: Iterable[object]
    ) -> Iterator[tuple[str, object]]:
        for position, member in enumerate(members, start=1):
            name = getattr(member, "name", None)
            path = f"{field}[{position}]" if name is None else f'{field}["{name}"]'
            if not attrs.has(type(member)):
                self.fail(path, f"is {member!r}; expected a record")
            yield path, member

    def _check_length(self, field: str, values: tuple[object, ...], count: int, noun: str) -> None:
        if len(values) != count:
            expected = f"one number, or one for each of the {count} {noun}"
            self.fail(field, f"has {len(values)} values; expected {expected}")

    def _check_value(self, field: str, value: object, numeric_field: NumericField) -> None:
        if not (isinstance(value, tuple) and numeric_field.is_profile):
            self._check_number(field, value, numeric_field)
            return
        self._check_length(field, value, self.horizon.periods, "periods")
        for t, entry in enumerate(value):
            if not numeric_field.is_valid(entry):
                self._check_number(field, entry, numeric_field, f" in {self.horizon.describe(t)}")

    def _check_number(
        self, field: str, value: object, numeric_field: NumericField, location: str = ""
    ) -> None:
        if not isinstance(value, float):
            self.fail(field, f"is {value!r:.40}{location}; expected a number")
        if not abs(value) <= MAX_MAGNITUDE:
            actual = "NaN" if math.isnan(value) else f"{value:g}"
            expected = f"a finite number below {MAX_MAGNITUDE:g}"
            self.fail(field, f"is {actual}{location}; expected {expected}")
        if value < numeric_field.lower:
            self.fail(field, f"is {value:g}{location}; expected at least {numeric_field.lower:g}")
        if value > numeric_field.upper:
            self.fail(field, f"is {value:g}{location}; expected at most {numeric_field.upper:g}")


def check_boolean(context: Place, field: str, value: object) -> None:
    """Raise `InputError` unless the value of a field is a bool."""
    if not isinstance(value, bool):
        context.fail(field, f"is {value!r}; expected true or false")


def convert_to_tuple(members: Iterable[Any]) -> tuple[Any, ...]:
    """Convert like `tuple`, whose signature takes attrs milliseconds to inspect."""
    return tuple(members)


def convert_numbers(value: object) -> Any:
    """Convert numbers to floats and sequences to tuples. Invalid values are left to validation."""
    if type(value) is float or value is None:
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(entry if type(entry) is float else convert_numbers(entry) for entry in value)
    if isinstance(value, int) and not isinstance(value, bool):
        return float(value) if abs(value) < 10**300 else math.inf
    return value


def _has_only_valid_scalars(record: object) -> bool:
    """The fast path for small nested records, which skips building their paths for messages."""
    record_type: type = type(record)
    if not hasattr(record_type, "__attrs_attrs__"):
        return False
    for name, _, lower, upper in _list_field_bounds(record_type):
        value = getattr(record, name)
        if not (type(value) is float and lower <= value <= upper):
            return False
    return True


@functools.cache
def _list_field_bounds(record_type: type) -> list[_FieldBounds]:
    bounds: list[_FieldBounds] = []
    for field in attrs.fields(record_type):
        if numeric_field := field.metadata.get("quantity"):
            lower = max(numeric_field.lower, -MAX_MAGNITUDE)
            upper = min(numeric_field.upper, MAX_MAGNITUDE)
            bounds.append((field.name, numeric_field, lower, upper))
        elif "records" in field.metadata:
            bounds.append((field.name, None, math.inf, -math.inf))
    return bounds


def _resolve_path(path: str | os.PathLike[str] | None) -> str | None:
    if path is None:
        return None
    record_input(path)
    return os.path.realpath(path)
