"""The master problem of the bundle method.

A cut model states a `MasterProblem`. `MasterSolver` turns it into a `MasterQp`, and passes that to
the `SolverChain`, which tries the QP solvers in order.
"""
