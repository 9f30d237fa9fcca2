"""Values by period: reading them from JSON, storing them as profiles, and comparing limits."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from steadyprice.case import Profile
from steadyprice.reading import Node

type Floats = NDArray[np.float64]
type Flags = tuple[bool | None, ...]
"""True, false or unspecified, for each period."""

_ROUNDING_REL_TOL = 2e-7
"""Covers numbers stored in single precision, and products such as 100 × 0.57, which is just below
57. The source tools accept such violations through their solvers' feasibility tolerance."""


def to_profile(values: ArrayLike) -> Profile:
    """Return values by period as a tuple, or as one number if they are all equal."""
    numbers: list[float] = np.asarray(values, float).ravel().tolist()
    return numbers[0] if numbers.count(numbers[0]) == len(numbers) else tuple(numbers)


def compact_flags(flags: Flags) -> Flags | bool | None:
    """Return `flags`, or one flag if they are all equal."""
    return flags[0] if len(set(flags)) == 1 else flags


def read_list[Entry](node: Node, key: str, read_entry: Callable[[Node, str], Entry]) -> list[Entry]:
    """Read a non-empty list. Each entry gets a key such as `startup_cost[2]` for error messages."""
    node.skip(key)
    values = node.members.get(key)
    if not isinstance(values, list) or not values:
        node.fail(key, "must be a list with at least one entry" if key in node else "is missing")
    entries = {f"{key}[{position}]": value for position, value in enumerate(values, start=1)}
    list_node = Node(entries, node.refuse, path=f"{node.where}: ")
    return [read_entry(list_node, entry_key) for entry_key in entries]


def read_names(node: Node, key: str) -> list[str]:
    """Read a list of names, which may be absent or empty, or a single name."""
    node.skip(key)
    value = node.members.get(key)
    if value is None:
        return []
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        node.fail(key, "must be a list of names, each in quotes")
    return names


def read_flags(node: Node, key: str, period_count: int) -> Flags:
    """Read one optional boolean for all periods, or a list with one for each period."""
    if not isinstance(node.members.get(key), list):
        return (node.flag(key, None),) * period_count
    flags = read_list(node, key, lambda list_node, entry_key: list_node.flag(entry_key, None))
    if len(flags) != period_count:
        node.fail(key, f"has {len(flags)} values; expected one for each of {period_count} periods")
    return tuple(flags)


def is_close(first: ArrayLike, second: ArrayLike) -> NDArray[np.bool_]:
    """Return where two values are equal up to relative rounding error."""
    return np.isclose(first, second, rtol=_ROUNDING_REL_TOL, atol=0.0)


def exceeds_limit(value: ArrayLike, limit: ArrayLike) -> NDArray[np.bool_]:
    """Return where `value` is above `limit` by more than rounding error."""
    return np.greater(value, limit) & ~is_close(value, limit)


def snap_upper_bound(upper: ArrayLike, value: ArrayLike) -> Floats:
    """Return `upper`, raised to `value` where it is below only by rounding error."""
    return np.where(is_close(upper, value), np.maximum(upper, value), upper)


def snap_lower_bound(lower: ArrayLike, value: ArrayLike) -> Floats:
    """Return `lower`, reduced to `value` where it is above only by rounding error."""
    return np.where(is_close(lower, value), np.minimum(lower, value), lower)
