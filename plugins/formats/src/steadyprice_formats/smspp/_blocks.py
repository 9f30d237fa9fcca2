"""The groups of an SMS++ netCDF file, and the broadcasting of their variables."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from steadyprice import InputError
from steadyprice_formats._profiles import Floats

MAX_VALUE_COUNT = 50_000_000
"""The limit on the numbers in a file or in a broadcast array, which compression could hide."""

_TIME_DIMENSIONS = ("TimeHorizon", "NumberIntervals", "NumberInstants")


class Variable(NamedTuple):
    """A netCDF variable. `values` is None if it is not numeric, and NaN where it is unwritten."""

    dimensions: tuple[str, ...]
    values: Floats | None


class Block:
    """A netCDF group in memory, which records the variables and subgroups that were read.

    In the `read_` methods, `default` replaces an absent variable. With None, it is required.

    Attributes:
        path: The group's location in messages.
        kind: Its attribute `type`, which names an SMS++ class.
        attributes: All netCDF attributes by name.
        dimensions: The size of each dimension that the group itself defines.
        candidate_names: The optional variables that were requested but absent.
    """

    def __init__(self, group: Any, parent: Block | None = None) -> None:
        self.path: str = group.path.removeprefix("/Block_0/").removeprefix("/")
        self.attributes = {name: group.getncattr(name) for name in group.ncattrs()}
        self.kind = str(self.attributes.get("type", ""))
        self.dimensions = {name: len(dimension) for name, dimension in group.dimensions.items()}
        self._parent = parent
        self._variables = {name: _load_variable(v) for name, v in group.variables.items()}
        self._children = {name: Block(child, self) for name, child in group.groups.items()}
        self._read_names: set[str] = set()
        self.candidate_names: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name in self._variables or name in self._children

    @property
    def period_count(self) -> int:
        """The size of `TimeHorizon` in the outermost block that has it."""
        if self._parent is not None and self._parent.kind:
            return self._parent.period_count
        if "TimeHorizon" not in self.dimensions:
            self.fail("the dimension TimeHorizon is missing")
        return self.dimensions["TimeHorizon"]

    def fail(self, problem: str) -> NoReturn:
        """Raise `InputError` with the block's path before `problem`."""
        raise InputError(f"{self.path}: {problem}")

    def get_child(self, name: str) -> Block:
        """Return a required subgroup."""
        if name not in self._children:
            self.fail(f"the group {name} is missing")
        self._read_names.add(name)
        return self._children[name]

    def iterate_unread(self) -> Iterator[tuple[Block, str]]:
        """Yield each unread variable or nonempty group, also in the subgroups that were read."""
        for name in (*self._variables, *self._children):
            child = self._children.get(name)
            if name in self._read_names:
                yield from child.iterate_unread() if child else ()
            elif child is None or child.kind or any(child.iterate_unread()):
                yield self, name

    def skip_variables(self, *names: str) -> None:
        """Mark variables as read."""
        self._read_names.update(names)

    def discard_contents(self, *names: str) -> None:
        """Remove the named variables and subgroups, or by default all of them."""
        for name in names or (*self._variables, *self._children):
            self._variables.pop(name, None)
            self._children.pop(name, None)

    def has_nonzero(self, name: str) -> bool:
        """Return whether a variable exists and has an entry other than zero."""
        values = self._variables[name].values if name in self._variables else 0.0
        return values is None or bool(np.any(values))

    def read_array(self, name: str, default: float | None = 0.0) -> Floats:
        """Return a variable in its stored shape."""
        self._read_names.add(name)
        if name not in self._variables:
            if default is None:
                self.fail(f"{name} is missing")
            self.candidate_names.add(name)
            return np.array(default)
        values = self._variables[name].values
        if values is None:
            self.fail(f"{name} holds text; expected numbers")
        if np.isnan(values).any():
            self.fail(f"{name} has an entry that is NaN or was never written")
        return values

    def read_scalar(self, name: str, default: float | None = 0.0) -> float:
        """Return a variable that has one entry."""
        return float(self.read_vector(name, 1, default)[0])

    def read_vector(self, name: str, count: int, default: float | None = 0.0) -> Floats:
        """Return a variable with `count` entries, or a scalar broadcast to them."""
        values = self.read_array(name, default).ravel()
        if values.size not in (1, count):
            self.fail(f"{name} has {values.size} entries; expected {count}")
        self._check_size(name, count)
        return np.full(count, values)

    def read_indices(
        self, name: str, count: int, default: int | None = 0, stop: float = math.inf
    ) -> NDArray[np.int64]:
        """Return `count` whole numbers from 0 to `stop` − 1."""
        values = self.read_vector(name, count, default)
        for value in values[(values != values.round()) | (values < 0) | (values >= stop)]:
            limit = f"from 0 to {stop - 1}" if stop < math.inf else "of at least 0"
            self.fail(f"{name} has the entry {value:g}; expected a whole number {limit}")
        return values.clip(max=2**62).astype(np.int64)

    def read_series(self, name: str, default: float | None = 0.0) -> Floats:
        """Return a variable by period."""
        values = self.read_array(name, default)
        if values.size != max(values.shape, default=1):
            self.fail(f"{name} has the shape {values.shape}; expected a scalar or one dimension")
        return self.expand_periods(name, values.ravel())

    def read_matrix(
        self, name: str, count: int, default: float | None = 0.0, *, is_time_first: bool = False
    ) -> Floats:
        """Return a variable of `count` objects by period, of shape (count, periods).

        The time axis is found by its dimension's name. `is_time_first` gives it if that fails.
        """
        values = self.read_array(name, default)
        dimensions = self._variables[name].dimensions if name in self else ()
        is_time = [dimension in _TIME_DIMENSIONS for dimension in dimensions]
        if values.ndim == 2:
            is_transposed = is_time[0] if is_time[0] != is_time[1] else is_time_first
            values = values.T if is_transposed else values
        elif values.ndim < 2:
            is_series = any(is_time) or values.size != count
            values = values.reshape((1, -1) if is_series else (-1, 1))
        if values.ndim > 2 or len(values) not in (1, count):
            self.fail(f"{name} has the shape {values.shape}; expected {count} values by period")
        self._check_size(name, count * self.period_count)
        return np.full((count, self.period_count), self.expand_periods(name, values))

    def expand_periods(self, name: str, values: Floats) -> Floats:
        """Expand the last axis of the variable `name` from 1 value or intervals to periods."""
        period_count = self.period_count
        length = values.shape[-1]
        if length in (1, period_count):
            return np.full((*values.shape[:-1], period_count), values)
        if "ChangeIntervals" not in self or length != self.dimensions.get("NumberIntervals"):
            self.fail(
                f"{name} has {length} values by period; expected 1, the {period_count} of "
                "TimeHorizon, or NumberIntervals with ChangeIntervals"
            )
        stored = self._variables["ChangeIntervals"].values
        last_periods = np.ravel(np.nan if stored is None else stored)[: length - 1]
        lengths = np.diff([-1, *last_periods, period_count - 1])
        if len(lengths) != length or not np.all((lengths >= 1) & (lengths % 1 == 0)):
            self.fail(f"ChangeIntervals must be {length} rising periods below {period_count}")
        return np.repeat(values, lengths.astype(int), axis=-1)

    def _check_size(self, name: str, count: int) -> None:
        if count > MAX_VALUE_COUNT:
            self.fail(f"{name} would have {count:,} values; the limit is {MAX_VALUE_COUNT:,}")


def load_root_block(content: bytes) -> Block:
    """Load the group `Block_0` from the bytes of a file."""
    try:
        import netCDF4
    except ImportError as error:
        raise InputError(
            'reading an SMS++ file needs netCDF4. Install that with: pip install "netCDF4>=1.7.6"'
        ) from error
    try:
        with netCDF4.Dataset("memory.nc4", memory=content) as dataset:
            if "Block_0" not in dataset.groups:
                raise InputError("the group Block_0 is missing; expected an SMS++ block file")
            group = dataset.groups["Block_0"]
            if (value_count := _count_values(group)) > MAX_VALUE_COUNT:
                limit = f"the limit is {MAX_VALUE_COUNT:,}"
                raise InputError(f"the file has {value_count:,} values; {limit}")
            return Block(group)
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"the file is damaged, or is not netCDF-4: {cause}") from error


def _count_values(group: Any) -> int:
    value_count = sum(math.prod(variable.shape) for variable in group.variables.values())
    return int(value_count + sum(map(_count_values, group.groups.values())))


def _load_variable(variable: Any) -> Variable:
    import netCDF4

    dtype = variable.datatype
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fiu":
        return Variable(variable.dimensions, None)
    variable.set_auto_maskandscale(False)
    values = np.array(variable[...], float)
    if dtype.kind == "f":  # The fill value of an unsigned integer is SMS++'s "no index".
        values[values == dtype.type(netCDF4.default_fillvals[dtype.str[1:]])] = np.nan
    return Variable(variable.dimensions, values)
