"""Which states are kept. Read in this order:

window       a box of counts
space        a `Process`, and its reachable states inside a window
growth       the first window, and the one rule and the one loop by which a window grows
generator    the rates between the states, as a sparse matrix
factors      its LU factors
occupation   the time spent in each state, to full precision however long the stay
"""
