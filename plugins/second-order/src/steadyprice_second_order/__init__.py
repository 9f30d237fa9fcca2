"""Stabilizers that penalize the second differences `u[t] − 2 u[t+1] + u[t+2]` of a price series."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["Curvature", "MaxCurvature", "SquaredCurvature"]

if TYPE_CHECKING:
    from steadyprice_second_order.curvature import Curvature, MaxCurvature, SquaredCurvature
else:
    __getattr__, __dir__ = on_first_use(__name__, dict.fromkeys(__all__, "curvature"))


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the three stabilizers."""
    registrar.add("stabilizer", "curvature", "steadyprice_second_order:Curvature")
    registrar.add("stabilizer", "max-curvature", "steadyprice_second_order:MaxCurvature")
    registrar.add("stabilizer", "squared-curvature", "steadyprice_second_order:SquaredCurvature")
