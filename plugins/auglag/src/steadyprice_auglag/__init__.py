"""Recoveries that turn prices into a schedule by augmented Lagrangian, then polish it."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["AugmentedLagrangian", "PrimalProximal"]

if TYPE_CHECKING:
    from steadyprice_auglag.recoveries import AugmentedLagrangian, PrimalProximal
else:
    __getattr__, __dir__ = on_first_use(__name__, dict.fromkeys(__all__, "recoveries"))


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the two recoveries."""
    registrar.add(
        "recovery", "augmented-lagrangian", "steadyprice_auglag:AugmentedLagrangian", priority=10
    )
    registrar.add("recovery", "primal-proximal", "steadyprice_auglag:PrimalProximal")
