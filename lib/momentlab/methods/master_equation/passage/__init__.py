"""First passage: will a condition ever be met, when, and in what state? Read in this order:

first_passage    what the user calls. Each answer comes from the smallest part of the model that it depends on.
target           the states that meet the condition
absorption       the answers in one window, and in one that is large enough
log_occupation   the linear system behind them, in logarithms
tallies          the moments of a species that only counts events
waiting_time     the distribution of the wait
"""
