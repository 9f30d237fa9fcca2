"""The four solvers of the master QP, and the order in which they are tried."""
