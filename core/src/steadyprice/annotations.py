"""Run-time inspection of type annotations, which define options, case files and their schema."""

from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin, get_type_hints


def get_field_types(owner: type) -> dict[str, Any]:
    """Return the annotations of the class `owner`, with every `type` alias expanded."""
    return {name: expand_aliases(hint) for name, hint in get_type_hints(owner).items()}


def expand_aliases(annotation: Any) -> Any:
    """Return `annotation` with each `type` alias replaced by its value, at any depth."""
    if isinstance(annotation, TypeAliasType):
        return expand_aliases(annotation.__value__)
    origin = get_origin(annotation)
    if isinstance(origin, TypeAliasType):
        return expand_aliases(origin.__value__[get_args(annotation)])
    if origin not in (Union, tuple, list, dict):
        return annotation
    arguments = tuple(map(expand_aliases, get_args(annotation)))
    return origin[arguments] if arguments else annotation


def get_literal_values(annotation: Any) -> tuple[Any, ...]:
    """Return the values of a `Literal` or of an alias for one, and `()` for any other type."""
    expanded = expand_aliases(annotation)
    return get_args(expanded) if get_origin(expanded) is Literal else ()
