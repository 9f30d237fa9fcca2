"""Introspection of the case model's records, from which JSON, its schema and CSV are derived."""

import functools
import re
import types
from collections.abc import Collection
from typing import Any, Union, get_args, get_origin

import attrs
from attrs import frozen

from steadyprice.annotations import get_field_types, get_literal_values
from steadyprice.case import Coupling, Unit
from steadyprice.errors import PluginError, find_closest, format_suggestion
from steadyprice.pipeline.registry import Kind, get_registry

POLYMORPHIC_BASES: dict[Any, Kind] = {Unit: "unit", Coupling: "coupling"}
"""The base classes whose subclasses ("kinds") are registered, with their registry category."""

_LOSS_FIELD = re.compile(r"resistance|conductance|(?<![a-z])(r|loss|losses)(?![a-z])", re.I)
_TYPE_DESCRIPTIONS = {
    float: "a finite number",
    int: "a whole number",
    bool: "true or false",
    str: "text",
    types.NoneType: "null",
}


@frozen
class StoredField:
    """A serialized field of a record. `name` is its key in files."""

    name: str
    annotation: Any
    default: Any
    metadata: Any

    @property
    def required(self) -> bool:
        """Whether the field has no default."""
        return self.default is attrs.NOTHING


@functools.cache
def get_stored_fields(record_type: type) -> dict[str, StoredField]:
    """Return the serialized `__init__` fields of an attrs class, by alias."""
    try:
        hints = get_field_types(record_type)
        fields = [field for field in attrs.fields(record_type) if field.init]
    except (NameError, attrs.exceptions.NotAnAttrsClassError) as error:
        raise PluginError(f"case files cannot hold {record_type.__qualname__}: {error}") from error
    return {
        field.alias: StoredField(
            field.alias, hints.get(field.name, Any), field.default, field.metadata
        )
        for field in fields
        if field.metadata.get("stored", True)
    }


def is_polymorphic_base(annotation: Any) -> bool:
    """Return whether the annotation is `Unit` or `Coupling`."""
    return any(annotation is base_class for base_class in POLYMORPHIC_BASES)


def list_kinds(base_class: type) -> list[str]:
    """Return the names of the installed kinds of `Unit` or of `Coupling`."""
    registry = get_registry()
    return [
        registry.get_shortest_name(entry)
        for entry in registry.entries
        if entry.kind == POLYMORPHIC_BASES[base_class]
    ]


def load_kind_class(base_class: type, kind: str, *, warn: bool = False) -> type:
    """Return the subclass of `base_class` that is registered as `kind`.

    `warn` is passed to the registry's lookup.
    """
    return get_registry().find_entry(POLYMORPHIC_BASES[base_class], kind, warn=warn).load_class()


def get_union_members(annotation: Any) -> tuple[Any, ...]:
    """Return the members of a union, or else the annotation alone."""
    is_union = get_origin(annotation) is Union
    return get_args(annotation) if is_union else (annotation,)


def get_item_type(annotation: Any) -> Any | None:
    """Return X for `tuple[X, ...]`, and None for anything else."""
    members = get_args(annotation)
    return members[0] if get_origin(annotation) is tuple and members[1:] == (...,) else None


def is_record(annotation: Any) -> bool:
    """Return whether the annotation is an attrs class."""
    return isinstance(annotation, type) and attrs.has(annotation)


def describe_type(annotation: Any) -> str:
    """Describe the values of `annotation` in JSON terms, for an error message."""
    if len(members := get_union_members(annotation)) > 1:
        return " or ".join(map(describe_type, members))
    if values := get_literal_values(annotation):
        return " or ".join(f'"{value}"' for value in values)
    if get_origin(annotation) in (tuple, list):
        return "a list"
    if is_record(annotation) or get_origin(annotation) is dict:
        return "an object"
    return _TYPE_DESCRIPTIONS.get(annotation, getattr(annotation, "__name__", "another value"))


def suggest_field(name: str, field_names: Collection[str], present_fields: Collection[str]) -> str:
    """Return a hint for an unknown column or key.

    Args:
        name: The unknown column or key.
        field_names: The valid fields of the record.
        present_fields: The fields that the input has. One of these is suggested only if `name`
            is nearly identical to it.
    """
    if "susceptance" in field_names and _LOSS_FIELD.search(name):
        return "Line losses are not modelled: the network is a lossless DC power flow."
    duplicate = find_closest(name, set(present_fields) - {name}, cutoff=0.85)
    candidates = [key for key in field_names if key not in present_fields or key == duplicate]
    return (
        format_suggestion(name, candidates)
        if candidates
        else "All valid fields are present already."
    )
