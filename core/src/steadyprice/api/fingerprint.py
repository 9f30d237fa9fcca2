"""The digest by which a checkpoint, a rolling run or a comparison recognizes unchanged inputs."""

import functools
import hashlib
import os
import uuid
from collections.abc import Iterator, Mapping
from numbers import Number
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import orjson

from steadyprice.case import Case
from steadyprice.case.case import list_scenarios
from steadyprice.pipeline.registry import Kind, get_registry
from steadyprice.runtime.outputs import compute_file_digest

_PREFIX = "2:"
"""Releases 0.1.0 and 0.1.1 stored a digest without a prefix, of the records alone."""


def compute_fingerprint(record: object, *, include_labels: bool = False) -> str:
    """Return a digest of a case, a pipeline or any record, and of the files that it names.

    Args:
        record: Plain data, attrs instances and other objects, nested in any way. One that cannot
            be serialized gets a fingerprint that matches no other.
        include_labels: Also cover what changes a result's text and none of its numbers.
    """
    try:
        files = [compute_file_digest(path) for path in find_named_files(record)]
        content = record
        if isinstance(record, Case):
            content = [
                record if include_labels else _select_priced_data(record),
                _list_kind_names("unit", record.units),
                _list_kind_names("coupling", record.couplings),
            ]
        return _PREFIX + _compute_digest([content, files], include_labels=include_labels)
    except OSError, RecursionError, TypeError:
        return _PREFIX + uuid.uuid4().hex


def matches_fingerprint(stored: object, case: Case) -> bool:
    """Return whether `stored` is the fingerprint of `case`, from this release or an earlier one."""
    if str(stored).startswith(_PREFIX):
        return stored == compute_fingerprint(case)
    return stored == _compute_digest(_select_priced_data(case), use_repr=True)


def find_named_files(record: Any) -> Iterator[Path]:
    """Yield the existing files that the options of components or the fields of units refer to."""
    if isinstance(record, str | os.PathLike):
        if os.path.isfile(record):  # noqa: PTH113 - accepts any text, however long.
            yield Path(record)
    elif isinstance(record, Case):
        for case in list_scenarios(record):
            yield from find_named_files((*case.units, *case.couplings))
    elif isinstance(record, Mapping):
        yield from find_named_files(list(record.values()))
    elif isinstance(record, list | tuple):
        if record and not isinstance(record[0], Number):
            for element in record:
                yield from find_named_files(element)
    elif attrs.has(type(record)):
        for name in _list_possible_path_fields(record.__class__):
            yield from find_named_files(getattr(record, name))
    elif not callable(record) and hasattr(record, "__dict__"):
        values = vars(record).values()
        yield from find_named_files(
            [value for value in values if isinstance(value, str | os.PathLike)]
        )


@functools.cache
def _list_possible_path_fields(record_type: Any) -> list[str]:
    """The case model declares its paths with `file_path`. Any option of a plugin may be one."""
    fields = attrs.fields(record_type)
    if record_type.__module__.startswith("steadyprice.case."):
        return [field.name for field in fields if "path" in field.metadata]
    return [field.name for field in fields if field.init and field.name != "name"]


def _list_kind_names(family: Kind, records: tuple[object, ...]) -> list[str]:
    """Return registered names, which unlike class names are the same in every release."""
    names = {}
    for record_type, record in {type(record): record for record in records}.items():
        entry = get_registry().get_entry_for(family, record)
        names[record_type] = entry.name if entry else record_type.__qualname__
    return [names[type(record)] for record in records]


def _select_priced_data(case: Case) -> list[object]:
    network = case.network
    if network is not None and not network.outages:
        network = network.without_outages()  # Release 0.1.0 read no emergency limits.
    horizon = case.horizon
    priced = [horizon.periods, float(horizon.hours), case.balances, case.units, network]
    return [*priced, *case.couplings]


def _compute_digest(
    content: object, *, include_labels: bool = False, use_repr: bool = False
) -> str:
    """Hash `content` as JSON. With `use_repr`, objects other than records count by their `repr`."""

    def convert_to_json(value: Any) -> object:
        if attrs.has(type(value)):
            return _select_non_default_fields(value, include_labels=include_labels)
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        return repr(value) if use_repr else _describe_object(value)

    return hashlib.sha256(
        orjson.dumps(content, convert_to_json, orjson.OPT_NON_STR_KEYS)
    ).hexdigest()


def _select_non_default_fields(record: Any, *, include_labels: bool) -> dict[str, object]:
    """Omit defaults, so that a field added by a later release changes no fingerprint."""
    fields = sorted(attrs.fields(type(record)), key=lambda field: field.name)
    values = ((field, getattr(record, field.name)) for field in fields)
    return {
        field.name: value
        for field, value in values
        if hasattr(value, "tolist") or value != field.default
        if "path" not in field.metadata  # A case may move with its files.
        if include_labels or "label" not in field.metadata
    }


def _describe_object(value: Any) -> object:
    """Return an object's whole state, which its `repr` may abbreviate or omit."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple):
        return list(value)
    if hasattr(value, "__dict__") and not callable(value):
        return [type(value).__qualname__, vars(value)]
    return repr(value)
