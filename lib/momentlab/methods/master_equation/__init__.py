"""Exact answers, by finite state projection. The machinery is in `methods/projection`, and the questions are here.

distributions            probabilities on states, and the moments that follow
transient                the distribution through time
transition_probability   the chance of one observed step, for the likelihood
long_run/                stationary and quasi-stationary distributions
passage/                 first passage
"""
