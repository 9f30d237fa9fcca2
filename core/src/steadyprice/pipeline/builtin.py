"""The components of the core. They use the same hook as any plugin."""

from steadyprice.pipeline.hooks import hookimpl
from steadyprice.pipeline.registry import Registrar


@hookimpl
def steadyprice_register(registrar: Registrar) -> None:
    """Add the built-in parts."""
    add = registrar.add
    add("oracle", "convex", "steadyprice.oracles.convex:ClosedForm", priority=30)
    add("oracle", "noisy", "steadyprice.oracles.noisy:Noisy")
    add("master", "proximal", "steadyprice.dual.proximal:Proximal")
    add("executor", "serial", "steadyprice.executors.local:Serial")
    add("executor", "processes", "steadyprice.executors.local:Processes")
    add("reader", "native", "steadyprice.reading.native:NativeReader", priority=30)
    add("reader", "pglib", "steadyprice.reading.pglib:PglibReader", priority=40)
    add("reader", "csv", "steadyprice.reading.tables:CsvReader", priority=1)
    add("example", "synthetic", "steadyprice.examples.synthetic:Synthetic")
    add("example", "hydro-thermal", "steadyprice.examples.hydro_thermal:HydroThermal")
    add("unit", "thermal", "steadyprice.case:ThermalUnit")
    add("unit", "renewable", "steadyprice.case:RenewableUnit")
    add("unit", "storage", "steadyprice.case:StorageUnit")
    add("unit", "flexible-demand", "steadyprice.case:FlexibleDemand")
    add("unit", "valley", "steadyprice.case:Valley")
    add("unit", "milp", "steadyprice.case:MilpUnit")
    add("coupling", "budget", "steadyprice.case:Budget")
    add("coupling", "future-cost", "steadyprice.case:FutureCost")
    add("coupling", "nesting", "steadyprice.case:Nesting")
