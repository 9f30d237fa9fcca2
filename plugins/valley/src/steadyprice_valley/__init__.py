"""The oracle `valley`: minimum-cost flows and dynamic programmes for hydro valleys."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["ValleyOracle"]

if TYPE_CHECKING:
    from steadyprice_valley.oracle import ValleyOracle
else:
    __getattr__, __dir__ = on_first_use(__name__, {"ValleyOracle": "oracle"})


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the oracle, at a higher priority than `scip`."""
    registrar.add("oracle", "valley", "steadyprice_valley:ValleyOracle", priority=15)
