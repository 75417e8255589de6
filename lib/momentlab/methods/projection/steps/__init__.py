"""Following probability through time. `transient`, a first passage's `cdf` and the likelihood all call `evolution`.

Every kind of step makes the same promise. Each probability is right to a small relative error, but for an absolute
loss that the step reports. So a rare event needs only a smaller allowance for that loss. Read in this order:

    evolution        chooses each step and its allowance, and starts again if the chance asked for turns out rare
    step             what a step returns
    box              a window of states as a dense array
    short_steps      moves a box along with the probability
    uniformisation   one step in a box, at fixed rates
    varying_rates    one step in a box, while the rates change
    long_steps       a Krylov method, whose cost does not depend on the step's length
"""
