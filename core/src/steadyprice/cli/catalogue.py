"""The catalogue of installed components, as text and as JSON."""

import itertools
import textwrap
from typing import Any, NamedTuple

import attrs

from steadyprice.annotations import get_literal_values
from steadyprice.errors import PluginError
from steadyprice.pipeline.parts import get_option_fields
from steadyprice.pipeline.registry import Kind, RegistryEntry, get_registry

REQUIRED = "(required)"


class ComponentInfo(NamedTuple):
    """One component. `options` maps each option to its default, or to `REQUIRED`."""

    kind: str
    name: str
    package: str
    version: str
    summary: str
    options: dict[str, Any]


class Catalogue(NamedTuple):
    """The usable components in order of kind, the load failures and the shadowing warnings."""

    parts: list[ComponentInfo]
    failures: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON document of `plugins --json`."""
        return self._asdict() | {"parts": [component._asdict() for component in self.parts]}

    def to_text(self) -> str:
        """Return the components under a heading for each kind."""
        lines = []
        for kind, components in itertools.groupby(self.parts, lambda component: component.kind):
            lines += ["", kind]
            for component in components:
                lines.append(f"  {component.name}  ({component.package} {component.version})")
                options_text = " ".join(
                    f"{key}={format_option_value(value)}"
                    for key, value in component.options.items()
                )
                lines += [*_wrap_text(component.summary), *_wrap_text(options_text)]
        return "\n".join(lines[1:])


def format_option_value(value: object) -> str:
    """Format an option's value in command-line syntax."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(format_option_value, value))}]"
    if isinstance(value, float):
        return f"{value:g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _wrap_text(text: str) -> list[str]:
    lines = textwrap.wrap(text, 94, break_long_words=False, break_on_hyphens=False)
    return [f"      {line}" for line in lines]


def build_catalogue() -> Catalogue:
    """Load and describe every component. One that fails to load is listed in `failures`."""
    registry = get_registry()
    failures = [f"{origin} failed to load: {cause}" for origin, cause in registry.failures.items()]
    components = []
    warnings = []
    kinds = get_literal_values(Kind)
    for entry in sorted(registry.entries, key=lambda entry: (kinds.index(entry.kind), entry.name)):
        try:
            components.append(_describe_component(entry))
            # This raises if two third-party plugins register the same name.
            selected = registry.find_entry(entry.kind, entry.name, warn=False)
            if selected != entry:
                warnings.append(selected.describe_shadowing())
        except PluginError as error:
            failures.append(str(error))
    return Catalogue(components, list(dict.fromkeys(failures)), warnings)


def _describe_component(entry: RegistryEntry) -> ComponentInfo:
    component_class = entry.load_class()
    summary = (component_class.__doc__ or "").strip().partition("\n")[0]
    options = {
        key: _get_default_value(field.default)
        for key, field in get_option_fields(component_class).items()
    }
    origin = entry.origin
    name = get_registry().get_shortest_name(entry)
    return ComponentInfo(entry.kind, name, origin.package, origin.version, summary, options)


def _get_default_value(default: Any) -> object:
    if default is attrs.NOTHING:
        return REQUIRED
    if hasattr(default, "factory"):
        return "(derived)" if default.takes_self else default.factory()
    return default
