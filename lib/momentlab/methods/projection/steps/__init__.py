"""Integration of the master equation, dp/dt = Q(t) p, through time.

`transient`, a first passage's `cdf` and the likelihood all call `solve_forward` in `evolution`. There are several kinds
of step, which all promise the same accuracy. Each step discards a little probability by truncation, and reports how
much. Apart from that loss, every probability has a small relative error. So to follow a rare event, it is enough to
allow a smaller loss. Read in this order:

    step             what a step returns
    evolution        chooses each step and the loss that it may have, and starts again if the total was too large
    box              a window of states as a dense array, and the way that it follows the probability
    uniformisation   the solution in one box, at fixed rates
    varying_rates    the solution in one box, while the rates change
    sliding_window   the usual step, which puts the last three together
    krylov           a step at fixed rates whose cost does not depend on its length
"""
