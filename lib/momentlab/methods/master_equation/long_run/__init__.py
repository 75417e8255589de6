"""Stationary and quasi-stationary distributions. Read in this order:

birth_death    one count that moves by single steps, at any size; `lines` recognises such a model
stationary     what the user calls, and the choice of a window for any other model
slowest_mode   the answer in one window, which is the generator's leading eigenvector
endings        absorbing classes, and what to say when a process has no single long-run distribution
"""
