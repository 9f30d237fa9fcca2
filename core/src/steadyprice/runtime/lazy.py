"""Lazy module attributes (PEP 562), which keep imports out of the start-up time."""

import importlib
import sys
from collections.abc import Callable, Mapping


def on_first_use(
    package: str, homes: Mapping[str, str]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return the `__getattr__` and `__dir__` of a package whose attributes are imported lazily.

    Every run imports every plugin, so a plugin should export its components this way.

    Args:
        package: The package's `__name__`.
        homes: For each attribute, the module that defines it, relative to `package`.
    """

    def get_attribute(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f".{homes[name]}", package), name)

    return get_attribute, lambda: sorted({*vars(sys.modules[package]), *homes})
