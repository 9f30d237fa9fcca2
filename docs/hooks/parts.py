"""Writes the reference of all installed parts, from their classes, in place of a marker."""

import inspect
import itertools

from griffe import Docstring, DocstringSectionAttributes

from steadyprice.annotations import get_field_types
from steadyprice.cli.catalogue import build_catalogue, format_option_value
from steadyprice.pipeline.parts import describe_type
from steadyprice.pipeline.registry import get_registry

MARKER = "<!-- every part -->"
HEADINGS = {
    "oracle": "Oracles",
    "stabilizer": "Stabilizers",
    "master": "Masters",
    "recovery": "Recoveries",
    "rule": "Pricing rules",
    "executor": "Executors",
    "reader": "Readers",
    "example": "Examples",
    "reporter": "Reporters",
    "stochastic": "Stochastic models",
}


def on_page_markdown(markdown, **_):
    """Fill the page that has the marker."""
    return (
        markdown.replace(MARKER, "\n".join(_generate_reference()))
        if MARKER in markdown
        else markdown
    )


def _generate_reference():
    catalogue = build_catalogue()
    if catalogue.failures:
        raise RuntimeError("\n".join(catalogue.failures))
    for kind, listings in itertools.groupby(catalogue.parts, lambda listing: listing.kind):
        if kind in HEADINGS:
            yield f"## {HEADINGS[kind]}\n"
            for listing in listings:
                yield from _describe_part(
                    listing, get_registry().find_entry(kind, listing.name).load_class()
                )


def _describe_part(listing, part):
    package = part.__module__.partition(".")[0].replace("_", "-")
    summary = _parse_docstring(part)[0].value
    yield f"### `{listing.name}`\n\n{summary}\n\nIt comes with `{package}`.\n"
    if not listing.options:
        return
    types = get_field_types(part)
    meanings = _get_option_descriptions(part)
    yield "| Option | Takes | Default | Meaning |\n|---|---|---|---|"
    for name, default in listing.options.items():
        meaning = " ".join(meanings[name].replace("|", "&#124;").split())
        accepted = describe_type(types[name])
        yield f"| `{name}` | {accepted} | `{format_option_value(default)}` | {meaning} |"
    yield ""


def _get_option_descriptions(part):
    return {
        attribute.name: attribute.description
        for ancestor in reversed(part.__mro__)
        for section in _parse_docstring(ancestor)
        if isinstance(section, DocstringSectionAttributes)
        for attribute in section.value
    }


def _parse_docstring(documented):
    return Docstring(inspect.getdoc(documented) or "").parse("google", warnings=False)
