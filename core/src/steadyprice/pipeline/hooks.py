"""The two hooks that a plugin may implement."""

from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from steadyprice.pipeline.registry import Registrar
    from steadyprice.results.result import Iteration

hookspec = pluggy.HookspecMarker("steadyprice")
hookimpl = pluggy.HookimplMarker("steadyprice")
"""Marks a function of a plugin's entry-point module as a hook."""


@hookspec
def steadyprice_register(registrar: Registrar) -> None:
    """Add the plugin's parts. Import nothing heavy here."""


@hookspec
def steadyprice_progress(iteration: Iteration) -> None:
    """Observe an iteration of the bundle method."""
