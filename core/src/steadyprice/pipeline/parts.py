"""Instantiating components from `name:key=value,...` or a mapping, and describing instances.

A component's options are its attrs fields, and their annotations determine how values are parsed.
"""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, Self, Union, get_args, get_origin

import attrs
from attrs import evolve, frozen

from steadyprice.annotations import get_field_types
from steadyprice.errors import InputError, format_suggestion
from steadyprice.pipeline.registry import Kind, check_required_members, get_registry
from steadyprice.protocols.stabilizers import Carried
from steadyprice.results.result import PartRecord

if TYPE_CHECKING:
    from steadyprice.case import Horizon, Span
    from steadyprice.protocols import Floats, Penalty


@frozen
class AutoWeightedStabilizer:
    """Wraps a stabilizer until the run has chosen its weight.

    Attributes:
        stabilizer: The stabilizer, with a weight of one or with none.
        max_loss: The fraction of the estimate that may be lost, instead of the oracle error.
        alpha: The rule that chooses the weight.
    """

    stabilizer: Any
    max_loss: float | None = None
    alpha: str = "auto"

    def __attrs_post_init__(self) -> None:
        if self.max_loss is not None and not 0 <= self.max_loss <= 1:
            raise InputError(f"max_loss is {self.max_loss:g}; expected a number from 0 to 1")
        if self.max_loss is not None and self.alpha != "auto":
            raise InputError("max_loss guides the choice of a weight; expected alpha=auto with it")

    def penalty(self, demand: Floats, horizon: Horizon) -> Penalty:
        """Raise `InputError`, since the weight is not chosen yet."""
        raise InputError(
            f"alpha={self.alpha} is chosen while solving a case; expected a number here"
        )

    def carry(self, span: Span) -> Self:
        """Slice the stabilizer's options to one window of a roll."""
        if not isinstance(self.stabilizer, Carried):
            return self
        return evolve(self, stabilizer=self.stabilizer.carry(span))


_TOP_LEVEL_COMMA = re.compile(r",(?![^\[]*\])")
_KEYWORDS = {"true": True, "false": False, "none": None}
_TYPE_DESCRIPTIONS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


class UntypedText(str):
    """A value from the command line, whose type is determined by its option's annotation."""

    __slots__ = ()


def parse_part(text: str) -> tuple[str, dict[str, Any]]:
    """Split `name:key=value,key=[1,2]` into the name and its options."""
    name, _, settings = text.partition(":")
    options: dict[str, Any] = {}
    for setting in filter(str.strip, _TOP_LEVEL_COMMA.split(settings)):
        key, equals, value = (piece.strip() for piece in setting.partition("="))
        if not equals or not key or not value:
            raise InputError(
                f'"{text}": expected key=value, not "{setting}". A list is written key=[1,2,3]'
            )
        if key in options:
            raise InputError(f'"{text}": the option {key} is given twice')
        if value.startswith("[") and value.endswith("]"):
            options[key] = [
                UntypedText(entry.strip()) for entry in value[1:-1].split(",") if entry.strip()
            ]
        else:
            options[key] = UntypedText(value)
    return name.strip(), options


def convert_value(value: Any, annotation: Any) -> Any:
    """Return the value as the annotated type. Raise `ValueError` if it is not one."""
    origin = get_origin(annotation)
    members = get_args(annotation)
    if origin is Union:
        for member in members:
            try:
                return convert_value(value, member)
            except ValueError:
                continue
    elif origin is Literal:
        if value in members:
            return members[members.index(value)]
    elif origin is tuple:
        if isinstance(value, list | tuple):
            return tuple(convert_value(entry, members[0]) for entry in value)
        if members[0] is str:
            return (convert_value(value, str),)
    elif origin in (dict, Mapping):
        if isinstance(value, Mapping):
            return {
                convert_value(key, members[0]): convert_value(entry, members[1])
                for key, entry in value.items()
            }
    elif annotation in _TYPE_DESCRIPTIONS or annotation is type(None):
        return _convert_scalar(value, annotation)
    else:
        return str(value) if isinstance(value, UntypedText) else value
    raise ValueError(value)


def describe_type(annotation: Any) -> str:
    """Return a description of the values that `annotation` allows, for messages."""
    origin = get_origin(annotation)
    members = get_args(annotation)
    if origin is Union:
        return " or ".join(describe_type(member) for member in members if member is not type(None))
    if origin is Literal:
        return " or ".join(map(str, members))
    if origin is tuple:
        return f"a list, each entry {describe_type(members[0])}"
    if origin in (dict, Mapping):
        return f"a table, each entry {describe_type(members[1])}"
    return _TYPE_DESCRIPTIONS.get(annotation, getattr(annotation, "__name__", "a value"))


def _convert_scalar(value: Any, kind: type) -> Any:
    if isinstance(value, UntypedText):
        if kind is str:
            return str(value)
        word = value.casefold()
        value = (
            _KEYWORDS[word] if word in _KEYWORDS else int(word) if word.isdigit() else float(word)
        )
    if isinstance(value, Real) and not isinstance(value, bool) and kind in (int, float):
        value = value if isinstance(value, int) else float(value)
        if abs(value) < 1e300 and math.isfinite(value) and (kind is float or value == int(value)):
            return kind(value)
    elif type(value) is kind:
        return value
    raise ValueError(value)


def make_part(kind: Kind, choice: object) -> Any:
    """Return the component that `choice` specifies.

    `choice` is `"name:key=value,..."`, a mapping of `name` and the options, or an instance.
    """
    if isinstance(choice, str):
        name, options = parse_part(choice)
    elif isinstance(choice, Mapping):
        options = dict(choice)
        name = options.pop("name", None)
        if not isinstance(name, str):
            raise InputError(f'each {kind} needs a name, as in name = "..."')
    elif choice is None or isinstance(choice, int | float | list | tuple | type):
        raise InputError(f"{kind} is {choice!r:.60}; expected a name, a table or a part")
    else:
        check_required_members(kind, choice, f"the {kind} {type(choice).__name__}")
        return choice
    part = get_registry().find_entry(kind, name).load_class()
    label = f'{kind} "{name}"'
    if kind == "stabilizer" and _needs_automatic_wrapper(part, options.get("alpha")):
        wrapper_options = {"max_loss": options.pop("max_loss", None), "alpha": options["alpha"]}
        wrapper_options["stabilizer"] = make_part(kind, {**options, "name": name, "alpha": 1.0})
        part = AutoWeightedStabilizer
        options = wrapper_options
    arguments = convert_options(part, options, label)
    try:
        return part(**arguments)
    except (InputError, ValueError) as error:
        raise InputError(f"{label}: {error.args[0] if error.args else error}") from error


def get_option_fields(part: type) -> dict[str, attrs.Attribute[Any]]:
    """Return the options of a component class: its attrs fields, if it has any."""
    fields = attrs.fields(part) if attrs.has(part) else ()
    return {field.alias: field for field in fields if field.init}


def convert_options(part: type, options: Mapping[str, Any], label: str) -> dict[str, Any]:
    """Validate `options` against the class `part`, and return them as constructor arguments.

    `label` names the component in error messages.
    """
    fields = get_option_fields(part)
    annotations = get_field_types(part) if options else {}
    arguments = {}
    for provided_key, value in options.items():
        key = str(provided_key).replace("-", "_")
        if key not in fields:
            hint = format_suggestion(key, fields) if fields else "It takes no options."
            raise InputError(f'{label} has no option "{provided_key}". {hint}')
        annotation = annotations.get(fields[key].name, Any)
        try:
            arguments[key] = convert_value(value, annotation)
        except ValueError:
            expected = describe_type(annotation)
            raise InputError(f"{label}: {key} is {value!r:.60}; expected {expected}") from None
    for key, field in fields.items():
        if field.default is attrs.NOTHING and key not in arguments:
            raise InputError(f"{label} needs the option {key}")
    return arguments


def build_part_record(kind: Kind, part: object) -> PartRecord:
    """Return a component's name, options, package and version."""
    fields = get_option_fields(type(part))
    options = {key: _to_json_value(getattr(part, field.name)) for key, field in fields.items()}
    if entry := get_registry().get_entry_for(kind, part):
        return PartRecord(entry.name, options, entry.origin.package, entry.origin.version)
    return PartRecord(type(part).__name__, options)


def restore_part(kind: Kind, record: PartRecord) -> Any:
    """Instantiate a recorded component, from its original package if that is installed."""
    qualified_name = f"{record.package}/{record.name}"
    name = qualified_name if get_registry().find_matches(kind, qualified_name) else record.name
    return make_part(kind, {**record.options, "name": name})


def format_part(kind: Kind, part: object) -> str:
    """Format a component as `name:key=value,...`, with every option that is not None."""
    entry = get_registry().get_entry_for(kind, part)
    name = get_registry().get_shortest_name(entry) if entry else type(part).__name__
    values = {
        key: getattr(part, field.name) for key, field in get_option_fields(type(part)).items()
    }
    options = [
        f"{key}={_format_value(_to_json_value(value))}"
        for key, value in values.items()
        if value is not None
    ]
    return f"{name}:{','.join(options)}" if options else name


def _format_value(value: object) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_format_value, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def label_part(kind: Kind, part: object) -> str:
    """Return the name of a component and of its plugin, for an error message."""
    return str(get_registry().get_entry_for(kind, part) or f"{kind} {type(part).__name__}")


def _needs_automatic_wrapper(part: type, alpha: object) -> bool:
    """Return whether `alpha` names a tuning rule that the class `part` does not accept."""
    if not isinstance(alpha, str):
        return False
    if alpha == "robust":
        return "robust" not in describe_type(get_field_types(part).get("alpha"))
    return alpha == "auto" and "max_loss" not in get_option_fields(part)


def _to_json_value(value: object) -> object:
    """Convert an option's value to JSON types, with `repr` for any other object."""
    if isinstance(value, Mapping):
        return {str(key): _to_json_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_value(entry) for entry in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    return value if value is None or isinstance(value, str | int | float) else repr(value)
