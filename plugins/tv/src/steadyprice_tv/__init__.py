"""Stabilizers that penalize the jumps `u[t+1] − u[t]` of prices, or their distance from others."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["MaxJump", "Reference", "SquaredJump", "TotalVariation"]

if TYPE_CHECKING:
    from steadyprice_tv.jumps import MaxJump, SquaredJump, TotalVariation
    from steadyprice_tv.reference import Reference
else:
    __getattr__, __dir__ = on_first_use(
        __name__, dict.fromkeys(__all__, "jumps") | {"Reference": "reference"}
    )


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the stabilizers."""
    registrar.add("stabilizer", "tv", "steadyprice_tv:TotalVariation", priority=100)
    registrar.add("stabilizer", "max-jump", "steadyprice_tv:MaxJump")
    registrar.add("stabilizer", "squared-jump", "steadyprice_tv:SquaredJump")
    registrar.add("stabilizer", "reference", "steadyprice_tv:Reference")
