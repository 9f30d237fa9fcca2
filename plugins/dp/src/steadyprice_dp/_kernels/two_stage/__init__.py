"""The dynamic programme for the copies of a thermal unit that share one commitment.

Once the commitment is fixed, the scenarios are independent. So the value of a run is the weighted
sum of its values in the scenarios, and the three steps of the enclosing package carry over:

1. The relaxation's value of each period is the weighted sum over the scenarios.
2. Each scenario dispatches the relaxation's commitment. If no ramp limit binds, that is optimal.
3. Otherwise `search` looks for a better commitment. An open run has one function for each scenario.

This package is compiled separately, so that a deterministic case does not wait for it.
"""
