"""First passage: will a condition ever be met, when, and in what state? Read in this order:

first_passage    what the user calls, and the choice of the species that each answer depends on
target           the states that meet the condition
absorption       the equations of the absorbing chain, the choice of a window for them, and the moments of counters
waiting_time     the distribution of the first passage time
"""
