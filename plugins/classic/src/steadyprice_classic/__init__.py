"""The boxstep, doubly stabilized and subgradient methods, as baselines and example masters."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["Boxstep", "DoublyStabilized", "Subgradient"]

if TYPE_CHECKING:
    from steadyprice_classic.boxstep import Boxstep
    from steadyprice_classic.doubly_stabilized import DoublyStabilized
    from steadyprice_classic.subgradient import Subgradient
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "Boxstep": "boxstep",
            "DoublyStabilized": "doubly_stabilized",
            "Subgradient": "subgradient",
        },
    )


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the masters."""
    registrar.add("master", "boxstep", "steadyprice_classic:Boxstep")
    registrar.add("master", "doubly-stabilized", "steadyprice_classic:DoublyStabilized")
    registrar.add("master", "subgradient", "steadyprice_classic:Subgradient")
