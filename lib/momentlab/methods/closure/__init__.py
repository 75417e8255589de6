"""Moment and cumulant equations, their closures, and the trajectories and steady states of the closed equations.

The equation of a moment holds higher moments, and a closure supplies those from the lower ones. Three files hold the
papers' ideas, and are the place to begin:

    hierarchy.py        the equation of each moment, from the rates and the jumps
    closure.py          what a closure is, and derivative matching
    rules.py            the closures that have names

The others put them to use:

    equations.py        what the user calls: open equations, and closed ones
    formulas.py         the hierarchy as SymPy expressions
    conditional.py      closures for species that are 0 or 1
    user_defined.py     a closure from the user's own function
    trajectories.py     closed equations through time, with the help of
        start.py            the cumulants at time 0
        right_hand_side.py  their time derivatives, in floats
        tape.py             how that arithmetic is recorded once, and replayed by compiled code
        integration.py      the steps of the ODE solver
        feasibility.py      whether any population could have the moments
    steady_states.py    the roots of closed equations, with the help of
        search.py           starting guesses, and Newton's method
    results.py          a trajectory, and a steady state
"""
