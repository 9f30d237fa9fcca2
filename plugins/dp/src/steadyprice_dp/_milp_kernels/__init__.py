"""Branch and bound for one thermal unit's MILP, in the subset of Python that numba compiles.

The recursion of `_kernels` needs a state of one dimension. If ramp rows hold the reserves of two
periods, the state has two. Such a unit's MILP is small, and its prices change little from call to
call, so a general solver spends most of its time on set-up. Here a node takes a few pivots.

The problem is `min cost·z` subject to `matrix z = 0` and finite bounds on z, whose last entries are
the slacks of the rows. So every basis is dual feasible, and any row duals prove a bound.

This package is compiled separately, so that other cases do not wait for it.
"""
