"""Conversion between a `Case` and its native document of dicts, lists and scalars.

By default cattrs coerces `"12"` to a number and `"no"` to True. The hooks here accept only values
of the annotated type, and stop at the first error, which they report with its record and path.
"""

import functools
import math
import os
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cattrs
from cattrs.gen import make_dict_unstructure_fn

from steadyprice.annotations import get_literal_values
from steadyprice.case import Balance, Case, Coupling, Interface, Line, Link, Outage, Unit
from steadyprice.errors import InputError, SteadypriceError, format_suggestion
from steadyprice.parsing.json_documents import format_value, parse_infinity
from steadyprice.pipeline.registry import get_registry
from steadyprice.reading.native.introspection import (
    POLYMORPHIC_BASES,
    describe_type,
    get_item_type,
    get_stored_fields,
    get_union_members,
    is_polymorphic_base,
    is_record,
    list_kinds,
    load_kind_class,
    suggest_field,
)

type Document = dict[str, Any]


def _make_path_relative(path: str, directory: Path) -> str:
    try:
        return Path(os.path.relpath(path, directory.resolve())).as_posix()
    except ValueError:  # The path is on another Windows drive.
        return path


def _map_paths(document: Document, convert_path: Callable[[str], str]) -> Document:
    """Apply `convert_path` to each `file_path` field. Invalid records are left to validation."""

    @functools.cache
    def list_path_fields(base_class: type, kind: str) -> list[str]:
        try:
            fields = get_stored_fields(load_kind_class(base_class, kind))
        except InputError:
            return []
        return [name for name, field in fields.items() if "path" in field.metadata]

    def convert_record(base_class: type, record: Any) -> Any:
        if not isinstance(record, dict) or not isinstance(record.get("kind"), str):
            return record
        keys = (key for key in list_path_fields(base_class, record["kind"]) if key in record)
        return record | {
            key: convert_path(record[key]) for key in keys if isinstance(record[key], str)
        }

    return document | {
        key: [convert_record(base_class, record) for record in document[key]]
        for key, base_class in (("units", Unit), ("couplings", Coupling))
        if isinstance(document.get(key), list | tuple)
    }


RECORD_NOUNS: dict[type, str] = {
    Unit: "unit",
    Coupling: "coupling",
    Balance: "balance",
    Line: "line",
    Link: "link",
    Interface: "interface",
    Outage: "outage",
}
"""The noun by which error messages refer to each type of named record."""


class _FieldError(Exception):
    """An invalid value. Each enclosing record or list prepends its key to `path`."""

    def __init__(self, problem: str, path: str = "") -> None:
        self.problem = problem
        self.path = path

    def prepend_path(self, prefix: str) -> _FieldError:
        return _FieldError(self.problem, prefix + self.path)

    def to_input_error(self, record: str, name: str | None = None) -> InputError:
        field = self.path.removeprefix(".")
        subject = f"{record}: {field}" if record and field else record or field or "the case"
        return InputError(f"{subject} {self.problem}", name, field or None)


def structure_case(document: dict[str, Any], directory: Path) -> Case:
    """Build the case of `document`, whose file paths are relative to `directory`."""
    try:
        document = _map_paths(
            document, lambda path: str(directory.resolve() / path.replace("\\", "/"))
        )
        case: Case = _structure_value(document, Case)
    except _FieldError as error:
        raise error.to_input_error("") from None
    return case


def unstructure_case(case: Case, directory: Path) -> dict[str, Any]:
    """Return the document of `case` without default values, with paths relative to `directory`."""
    fields = _get_converter().unstructure(case).items()
    stored = {key: value for key, value in fields if key in get_stored_fields(Case)}
    document = {"name": case.name, **stored}
    return _map_paths(document, lambda path: _make_path_relative(path, directory))


@functools.cache
def _get_converter() -> cattrs.Converter:
    converter = cattrs.Converter()
    for scalar in (float, int, bool, str, types.NoneType):
        converter.register_structure_hook(scalar, _structure_scalar)
    for predicate, hook in (
        (lambda annotation: bool(get_literal_values(annotation)), _structure_literal),
        (lambda annotation: get_item_type(annotation) is not None, _structure_tuple),
        (lambda annotation: len(get_union_members(annotation)) > 1, _structure_union),
        (is_record, _structure_record),
        (is_polymorphic_base, _structure_by_kind),
    ):
        converter.register_structure_hook_func(predicate, hook)
    converter.register_unstructure_hook_func(
        lambda annotation: annotation is tuple,  # A profile, which cattrs would make a list.
        lambda values: tuple(map(converter.unstructure, values)),
    )
    converter.register_unstructure_hook_factory(
        is_record,
        lambda record: make_dict_unstructure_fn(
            record, converter, _cattrs_omit_if_default=True, _cattrs_use_alias=True
        ),
    )
    converter.register_unstructure_hook_func(
        is_polymorphic_base,
        lambda record: {"kind": _get_kind_name(record), **converter.unstructure(record)},
    )
    return converter


def _structure_value(value: Any, annotation: Any) -> Any:
    try:
        return _get_converter().structure(value, annotation)
    except _FieldError, SteadypriceError, Warning:
        raise
    except Exception as error:
        # Raised by a plugin's validator, or by a default hook of cattrs.
        raise _FieldError(f"is not valid: {error.args[0] if error.args else error!r}") from error


def _make_type_error(value: object, annotation: Any) -> _FieldError:
    return _FieldError(f"is {format_value(value)}; expected {describe_type(annotation)}")


def _structure_scalar(value: Any, scalar_type: type) -> Any:
    if scalar_type in (float, int) and type(value) in (float, int):
        if abs(value) < 1e300 and (scalar_type is float or value == int(value)):
            return scalar_type(value)
    elif type(value) is scalar_type:
        return value
    if scalar_type is float and (infinity := parse_infinity(value)):
        return infinity  # Validation rejects it, except in a limit.
    raise _make_type_error(value, scalar_type)


def _structure_literal(value: Any, annotation: Any) -> Any:
    if value not in get_literal_values(annotation):
        raise _make_type_error(value, annotation)
    return value


def _structure_tuple(values: Any, annotation: Any) -> tuple[Any, ...]:
    if not isinstance(values, list | tuple):
        raise _make_type_error(values, annotation)
    item_type = get_item_type(annotation)
    if item_type is float and all(type(item) is float and math.isfinite(item) for item in values):
        return tuple(values)
    entries = []
    for position, value in enumerate(values, start=1):
        try:
            entries.append(_structure_value(value, item_type))
        except _FieldError as error:
            name = value.get("name") if isinstance(value, dict) else None
            if not isinstance(name, str):
                raise error.prepend_path(f"[{position}]") from None
            if item_type in RECORD_NOUNS:
                noun = _get_record_noun(value, item_type)
                raise error.to_input_error(f'{noun} "{name}"', name) from None
            raise error.prepend_path(f'["{name}"]') from None
    return tuple(entries)


def _get_record_noun(members: dict[str, Any], record_type: type) -> str:
    """Return the noun for a record in error messages. Each coupling kind defines its own."""
    if record_type is Coupling and members.get("kind") in list_kinds(record_type):
        kind_class = load_kind_class(record_type, members["kind"])
        return str(getattr(kind_class, "noun", RECORD_NOUNS[record_type]))
    return RECORD_NOUNS[record_type]


def _structure_union(value: Any, annotation: Any) -> Any:
    nested_error: _FieldError | None = None
    for member in get_union_members(annotation):
        try:
            return _structure_value(value, member)
        except _FieldError as error:
            if nested_error is None and error.path:
                nested_error = error
    raise nested_error or _make_type_error(value, annotation)


def _structure_record(members: Any, record_type: type) -> Any:
    if not isinstance(members, dict):
        raise _make_type_error(members, record_type)
    fields = get_stored_fields(record_type)
    for key in members:
        if key not in fields:
            hint = suggest_field(key, fields, members)
            raise _FieldError(f"is not a known key. {hint}", f".{key}")
    arguments = {}
    for key, field in fields.items():
        try:
            if key in members:
                arguments[key] = _structure_value(members[key], field.annotation)
            elif field.required:
                raise _FieldError("is missing")
        except _FieldError as error:
            raise error.prepend_path(f".{key}") from None
    return record_type(**arguments)


def _structure_by_kind(members: Any, base_class: type) -> Any:
    if not isinstance(members, dict):
        raise _make_type_error(members, base_class)
    fields = dict(members)
    kind = fields.pop("kind", None)
    if isinstance(kind, str) and get_registry().find_matches(POLYMORPHIC_BASES[base_class], kind):
        return _structure_value(fields, load_kind_class(base_class, kind, warn=True))
    problem = "is missing"
    if kind is not None:
        problem = f"is {format_value(kind)}, which no plugin provides"
    raise _FieldError(
        f"{problem}. {format_suggestion(str(kind or ''), list_kinds(base_class))}", ".kind"
    )


def _get_kind_name(record: Unit | Coupling) -> str:
    component_type = POLYMORPHIC_BASES[Unit if isinstance(record, Unit) else Coupling]
    if entry := get_registry().get_entry_for(component_type, record):
        return get_registry().get_shortest_name(entry)
    raise InputError(
        f'{component_type} "{record.name}": its class {type(record).__name__} is not registered '
        f"as a kind of {component_type}, so it cannot be written",
        record.name,
    )
