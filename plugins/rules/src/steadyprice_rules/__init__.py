"""Pricing rules, which price a cleared schedule in the ways that markets and papers do."""

from typing import TYPE_CHECKING

from steadyprice import Registrar, hookimpl, on_first_use

__all__ = [
    "Aelmp",
    "AverageIncrementalCost",
    "ConvexHull",
    "DispatchedHull",
    "FastStart",
    "FixedCommitment",
    "Given",
    "Join",
    "LpRelaxation",
    "MinMakeWhole",
    "RestrictedRelaxation",
    "ZeroMakeWhole",
]

if TYPE_CHECKING:
    from steadyprice_rules.given import Given
    from steadyprice_rules.hulls import AverageIncrementalCost, ConvexHull, DispatchedHull
    from steadyprice_rules.make_whole import MinMakeWhole, ZeroMakeWhole
    from steadyprice_rules.relaxations import (
        Aelmp,
        FastStart,
        FixedCommitment,
        Join,
        LpRelaxation,
        RestrictedRelaxation,
    )
else:
    __getattr__, __dir__ = on_first_use(
        __name__,
        {
            "Aelmp": "relaxations",
            "AverageIncrementalCost": "hulls",
            "ConvexHull": "hulls",
            "DispatchedHull": "hulls",
            "FastStart": "relaxations",
            "FixedCommitment": "relaxations",
            "Given": "given",
            "Join": "relaxations",
            "LpRelaxation": "relaxations",
            "MinMakeWhole": "make_whole",
            "RestrictedRelaxation": "relaxations",
            "ZeroMakeWhole": "make_whole",
        },
    )


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the rules. `all` selects those with a priority, and lists them in its order."""
    registrar.add("rule", "convex-hull", "steadyprice_rules:ConvexHull", priority=110)
    registrar.add("rule", "fixed-commitment", "steadyprice_rules:FixedCommitment", priority=100)
    registrar.add("rule", "lp-relaxation", "steadyprice_rules:LpRelaxation", priority=90)
    registrar.add(
        "rule", "restricted-relaxation", "steadyprice_rules:RestrictedRelaxation", priority=80
    )
    registrar.add("rule", "dispatched-hull", "steadyprice_rules:DispatchedHull", priority=70)
    registrar.add("rule", "fast-start", "steadyprice_rules:FastStart", priority=60)
    registrar.add("rule", "aelmp", "steadyprice_rules:Aelmp", priority=50)
    registrar.add(
        "rule", "average-incremental-cost", "steadyprice_rules:AverageIncrementalCost", priority=40
    )
    registrar.add("rule", "min-make-whole", "steadyprice_rules:MinMakeWhole", priority=30)
    registrar.add("rule", "join", "steadyprice_rules:Join", priority=20)
    registrar.add("rule", "zero-make-whole", "steadyprice_rules:ZeroMakeWhole", priority=10)
    registrar.add("rule", "given", "steadyprice_rules:Given")
