"""The level bundle method, which also proves an upper bound on the dual optimum."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["Level"]

if TYPE_CHECKING:
    from steadyprice_level.master import Level
else:
    __getattr__, __dir__ = on_first_use(__name__, dict.fromkeys(__all__, "master"))


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the master."""
    registrar.add("master", "level", "steadyprice_level:Level")
