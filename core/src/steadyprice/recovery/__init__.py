"""Building blocks of primal recovery: the monolithic MILP, economic dispatch and presolve."""

from typing import TYPE_CHECKING

from steadyprice.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from steadyprice.formulation.solvers import run_highs
    from steadyprice.recovery.dispatch import Dispatch, Sieve
    from steadyprice.recovery.export import write_mps
    from steadyprice.recovery.market import Market, PooledMarket
    from steadyprice.recovery.pooling import Pooling
    from steadyprice.recovery.reduction import Presolved, holding, presolve
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "Dispatch": "dispatch",
            "Market": "market",
            "PooledMarket": "market",
            "Pooling": "pooling",
            "Presolved": "reduction",
            "Sieve": "dispatch",
            "holding": "reduction",
            "presolve": "reduction",
            "run_highs": ".formulation.solvers",
            "write_mps": "export",
        },
    )

__all__ = [
    "Dispatch",
    "Market",
    "PooledMarket",
    "Pooling",
    "Presolved",
    "Sieve",
    "holding",
    "presolve",
    "run_highs",
    "write_mps",
]
