"""Minimization of the negated, stabilized Lagrangian dual F = Θ + S by a bundle method.

One solve runs `DualSolver` → `BundleMethod` → `DualModel` (a cut model plus the easy components) →
`MasterSolver`. Prices are in currency/MWh, of shape (series, periods), throughout.
"""
