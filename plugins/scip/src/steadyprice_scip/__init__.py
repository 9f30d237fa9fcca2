"""The oracle `scip`, which solves any unit's formulation as a MILP to a requested gap."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["Scip"]

if TYPE_CHECKING:
    from steadyprice_scip.oracle import Scip
else:
    __getattr__, __dir__ = on_first_use(__name__, {"Scip": "oracle"})


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the oracle, at a lower priority than those specialized to one kind of unit."""
    registrar.add("oracle", "scip", "steadyprice_scip:Scip", priority=10)
