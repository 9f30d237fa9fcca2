"""Two-stage unit commitment: the model of `solve_stochastic`, and the value of its solution."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["TwoStage"]

if TYPE_CHECKING:
    from steadyprice_stochastic.model import TwoStage
else:
    __getattr__, __dir__ = on_first_use(__name__, dict.fromkeys(__all__, "model"))


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the model."""
    registrar.add("stochastic", "two-stage", "steadyprice_stochastic:TwoStage")
