"""Exact answers, by finite state projection. The machinery is in `methods/projection`, and the questions are here.

distributions            probabilities on states, and the moments that follow
transient                the distribution through time
transition_probability   the chance of one observed step, for the likelihood
hidden_counts            the same for a run of steps, when some counts were not seen
long_run/                stationary and quasi-stationary distributions
passage/                 first passage
"""
