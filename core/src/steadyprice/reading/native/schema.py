"""The JSON Schema of the native format, generated from the classes of the case model.

`python -m steadyprice.reading.native.schema` prints it for all installed kinds.
"""

import math
import types
from collections.abc import Iterable
from typing import Any

from steadyprice.annotations import get_literal_values
from steadyprice.case import Case, Coupling, Unit
from steadyprice.reading.native import FORMAT, FORMAT_VERSION
from steadyprice.reading.native.introspection import (
    StoredField,
    get_item_type,
    get_stored_fields,
    get_union_members,
    is_polymorphic_base,
    is_record,
    list_kinds,
    load_kind_class,
)
from steadyprice.reading.writing import format_json

type Schema = dict[str, Any]

_JSON_TYPES = {
    float: "number",
    int: "integer",
    bool: "boolean",
    str: "string",
    types.NoneType: "null",
}


def build_case_schema(units: Iterable[str]) -> Schema:
    """Return the JSON Schema of native case files.

    It checks keys, types and ranges. Lengths, names and curves are checked only by the reader.

    Args:
        units: The unit kinds to include. All installed kinds of coupling are included.
    """
    definitions: dict[str, Schema] = {}
    definitions["Unit"] = _build_polymorphic_schema(Unit, units, definitions)
    definitions["Coupling"] = _build_polymorphic_schema(Coupling, list_kinds(Coupling), definitions)
    envelope: dict[str, Schema] = {
        "$schema": {"type": "string"},
        "format": {"const": FORMAT},
        "format_version": {"const": FORMAT_VERSION},
    }
    case = _build_record_schema(Case, definitions, **envelope)
    case["required"].insert(0, "format_version")
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **case, "$defs": definitions}


def _build_polymorphic_schema(
    base_class: type, kinds: Iterable[str], definitions: dict[str, Schema]
) -> Schema:
    class_by_kind = {kind: load_kind_class(base_class, kind) for kind in kinds}
    if not class_by_kind:
        return {"not": {}}
    return {
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"enum": list(class_by_kind)}},
        # Unlike `oneOf`, this makes a validator report only the errors of the declared kind.
        "allOf": [
            {
                "if": {"properties": {"kind": {"const": kind}}},
                "then": _build_record_schema(record_type, definitions, kind={"const": kind}),
            }
            for kind, record_type in class_by_kind.items()
        ],
    }


def _build_record_schema(
    record_type: type, definitions: dict[str, Schema], /, **extra: Schema
) -> Schema:
    fields = get_stored_fields(record_type)
    properties = {name: _build_field_schema(field, definitions) for name, field in fields.items()}
    return {
        "title": record_type.__name__,
        "type": "object",
        "required": [name for name, field in fields.items() if field.required],
        "additionalProperties": False,
        "properties": extra | properties,
    }


def _build_field_schema(field: StoredField, definitions: dict[str, Schema]) -> Schema:
    quantity = field.metadata.get("quantity")
    bounds = {"minimum": quantity.lower, "maximum": quantity.upper} if quantity else {}
    limits = {key: bound for key, bound in bounds.items() if math.isfinite(bound)}
    schema = _build_value_schema(field.annotation, limits, definitions)
    if type(field.default) in _JSON_TYPES and field.default not in (math.inf, -math.inf):
        schema["default"] = field.default
    return schema


def _build_value_schema(annotation: Any, limits: Schema, definitions: dict[str, Schema]) -> Schema:
    if len(members := get_union_members(annotation)) > 1:
        return {"anyOf": [_build_value_schema(member, limits, definitions) for member in members]}
    if values := get_literal_values(annotation):
        return {"enum": list(values)}
    if (entry := get_item_type(annotation)) is not None:
        return {"type": "array", "items": _build_value_schema(entry, limits, definitions)}
    if is_polymorphic_base(annotation):
        return {"$ref": f"#/$defs/{annotation.__name__}"}
    if is_record(annotation):
        return {"$ref": f"#/$defs/{_add_definition(annotation, definitions)}"}
    if annotation in _JSON_TYPES:
        return {"type": _JSON_TYPES[annotation], **(limits if annotation in (float, int) else {})}
    return {}


def _add_definition(record_type: type, definitions: dict[str, Schema]) -> str:
    """Add the schema of `record_type` to `definitions` once, and return its unique name."""
    name = record_type.__name__
    if not record_type.__module__.startswith("steadyprice."):
        name = f"{record_type.__module__}.{name}"
    if name not in definitions:
        definitions[name] = {}  # Ends the recursion of a self-referential type.
        definitions[name] = _build_record_schema(record_type, definitions)
    return name


if __name__ == "__main__":
    print(format_json(build_case_schema(list_kinds(Unit))))
