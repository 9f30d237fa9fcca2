"""An example plugin for steadyprice."""

from steadyprice import Registrar, hookimpl


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Name the parts. Each module is imported only when its part is used."""
    registrar.add("stabilizer", "anchor", "steadyprice_demo.anchor:Anchor")
    registrar.add("stabilizer", "spread", "steadyprice_demo.spread:Spread")
    registrar.add("unit", "interruptible", "steadyprice_demo.interruptible:Interruptible")
    registrar.add("coupling", "boiler", "steadyprice_demo.boiler:Boiler")
    registrar.add("oracle", "best-calls", "steadyprice_demo.calls:BestCalls", priority=25)
    registrar.add("recovery", "monolithic", "steadyprice_demo.monolithic:Monolithic")
