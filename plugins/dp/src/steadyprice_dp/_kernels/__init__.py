"""The dynamic programme for one thermal unit, in the subset of Python that numba compiles.

A *run* is a maximal interval of periods in which the unit is on, and a *downtime* is one in which
it is off. A schedule's *value* is its cost minus its revenue. `entry` minimizes it for each unit:

1. `stages` turns the prices, the ramp rule and the initial state into one record for each period.
2. `relaxation` drops the ramp limits inside runs, which leaves an on/off recursion. If its
   schedule satisfies them anyway, it is optimal.
3. Otherwise `search` dispatches that commitment under the ramp limits, and looks for a better one
   among the runs that the relaxation's lower bounds do not prune.

A single unpriced reserve is part of the net cost. `reserves` handles all other reserve offers, as
a small LP in each period, which `simplex` solves.
"""
