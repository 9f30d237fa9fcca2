"""The oracle `dp`: an exact dynamic programme for thermal units, compiled with numba."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["DynamicProgramme"]

if TYPE_CHECKING:
    from steadyprice_dp.oracle import DynamicProgramme
else:
    __getattr__, __dir__ = on_first_use(__name__, {"DynamicProgramme": "oracle"})


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the oracle `dp`."""
    registrar.add("oracle", "dp", "steadyprice_dp:DynamicProgramme", priority=20)
