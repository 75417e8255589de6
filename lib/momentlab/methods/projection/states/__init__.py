"""The finite set of states to which the master equation is truncated. Read in this order:

window       a box of counts
space        a `Process`, and the states inside a window that it can reach
growth       the first guess at a window, and the loop that enlarges it until the answer converges
generator    the rates between the states, as a sparse matrix, and its LU factors
occupation   the expected time spent in each state, to full precision however long it is
"""
