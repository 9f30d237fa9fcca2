"""The algorithms on a valley's flow network, in the subset of Python that numba compiles.

1. `stations` turns each station's points into edges with increasing costs.
2. `flow` solves the minimum-cost flow problem, from the previous flows and water values.
3. `cost_to_go` estimates, from the reduced costs, what a deviation from those flows costs.
4. `beam_search` chooses operating points for a few adjacent stations by dynamic programming.

A variable starts as `int(np.intp(0))` where numba would compile a callee again for the literal.
"""
