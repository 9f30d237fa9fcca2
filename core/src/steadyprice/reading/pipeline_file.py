"""Reading a `Pipeline` from a TOML file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from steadyprice.errors import InputError, format_suggestion
from steadyprice.pipeline.parts import convert_options, get_option_fields
from steadyprice.pipeline.pipeline import Pipeline
from steadyprice.reading import Source
from steadyprice.reading.native import check_format_version
from steadyprice.runtime.limits import MAX_NESTING

FORMAT_VERSION = 1

_KEY_ALIASES = {"oracle": "oracles", "stabilizer": "stabilizers", "rule": "rules"}
_LIST_FIELDS = tuple(_KEY_ALIASES.values())
_SINGLE_FIELDS = ("master", "recovery", "executor")
_LONG_DOTTED_KEY = re.compile(rf"""(?:\.[\w"' -]+){{{MAX_NESTING}}}""")
_NESTING_MESSAGE = f"lists and tables are nested more than {MAX_NESTING} deep, which is the limit"


def read_pipeline(path: str | os.PathLike[str]) -> Pipeline:
    """Read a TOML file whose keys are the fields of `Pipeline`.

    A component is a string such as `"tv:alpha=50"`, or a table with its `name` and options.

    Raises:
        InputError: The file is invalid. The message names the file, the key and the cause.
    """
    try:
        settings = _normalize_keys(_parse_toml(Source(path)))
        check_format_version(settings.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        valid_keys = [*get_option_fields(Pipeline), "format_version"]
        for key in settings:
            if key not in valid_keys:
                raise InputError(
                    f'there is no setting "{key}". {format_suggestion(key, valid_keys)}'
                )
        if isinstance(settings.get("scenarios"), str):
            settings["scenarios"] = str(Path(path).parent / settings["scenarios"])
        settings.setdefault("name", Path(path).stem.strip() or Path(path).name)
        components = {}
        for key in (*_LIST_FIELDS, *_SINGLE_FIELDS):
            if key in settings:
                parse = _parse_components if key in _LIST_FIELDS else _parse_component
                components[key] = parse(key, settings.pop(key))
        return Pipeline(**components, **convert_options(Pipeline, settings, "the pipeline"))
    except InputError as error:
        raise InputError(f"{path}: {error}{_describe_misplaced_setting(str(error))}") from error


def _describe_misplaced_setting(message: str) -> str:
    """Return a hint if `message` is about a top-level setting inside a component's TOML table."""
    option = re.search(r'has no option "(.*?)"', message)
    if option and _normalize_key(option[1]) in get_option_fields(Pipeline):
        return f" If {option[1]} is meant for the whole run, move it above the first [table]."
    return ""


def _parse_toml(source: Source) -> dict[str, Any]:
    if source.path.is_dir():
        raise InputError("this is a directory; expected a TOML file")
    if _LONG_DOTTED_KEY.search(source.text):
        raise InputError(_NESTING_MESSAGE)
    try:
        document = tomllib.loads(re.sub(r"\r\n?", "\n", source.text))
    except RecursionError:
        raise InputError(_NESTING_MESSAGE) from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}") from error
    _check_nesting(document, MAX_NESTING)
    return document


def _check_nesting(value: object, max_depth: int) -> None:
    if isinstance(value, dict | list):
        if not max_depth:
            raise InputError(_NESTING_MESSAGE)
        for member in value.values() if isinstance(value, dict) else value:
            _check_nesting(member, max_depth - 1)


def _normalize_keys(document: dict[str, Any]) -> dict[str, Any]:
    """Return `document` with its keys normalized to the field names of `Pipeline`."""
    key_by_field: dict[str, str] = {}
    for key in document:
        field = _normalize_key(key)
        if key_by_field.setdefault(field, key) != key:
            raise InputError(f"{key_by_field[field]} and {key} are the same setting; keep one")
    return {field: document[key] for field, key in key_by_field.items()}


def _normalize_key(key: str) -> str:
    field = key.casefold().replace("-", "_")
    return _KEY_ALIASES.get(field, field)


def _parse_components(key: str, value: object) -> Any:
    """Return a list for one component, a list, or named tables such as `[stabilizer.tv]`."""
    if isinstance(value, dict) and set(map(type, value.values())) == {dict}:
        value = [{"name": name, **options} for name, options in value.items()]
    components = value if isinstance(value, list) else [value]
    for component in components:
        if not isinstance(component, str | dict):
            raise InputError(
                f"{key} holds {component!r:.60}; expected a name in quotes, or a table with a name"
            )
    return components


def _parse_component(key: str, value: object) -> Any:
    components = _parse_components(key, value)
    if len(components) != 1:
        raise InputError(f"{key} holds {len(components)} components; expected one")
    return components[0]
