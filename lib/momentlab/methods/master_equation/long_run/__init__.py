"""Stationary and quasi-stationary distributions. Read in this order:

birth_death    one count that moves by single steps, at any size; `lines` recognises such a model
stationary     what the user calls, and the window of states for any other model
slowest_mode   the limit in one window: the generator's leading eigenvector
gauss_seidel   the same, where the states are too many across to factor
endings        how a process can end, and what to say when it has no one long run
"""
