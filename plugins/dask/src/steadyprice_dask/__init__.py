"""The executor `dask`: subproblems on a Dask cluster."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = ["Dask"]

if TYPE_CHECKING:
    from steadyprice_dask.executor import Dask
else:
    __getattr__, __dir__ = on_first_use(__name__, {"Dask": "executor"})


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the executor."""
    registrar.add("executor", "dask", "steadyprice_dask:Dask")
