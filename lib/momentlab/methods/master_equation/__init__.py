"""Exact answers from the master equation. The questions are here, and the numerical methods in `methods/projection`.

distributions            the result: probabilities on states, and the moments that follow from them
transient                the distribution through time
transition_probability   the probability of going from one observed state to the next, for the likelihood
long_run/                stationary and quasi-stationary distributions
passage/                 first passage
"""
