"""Exact runs of a model, by Gillespie's direct method (1977), and by thinning where rates depend on time.

Read in this order:

    gillespie   `simulate`, which shares the runs among threads, and refuses a job that is too long
    kernels     the algorithms, as templates for loops that are compiled for each model
    source      writes a model's propensities and stoichiometry into those templates, and shows an example
    lanes       holds the runs in progress, records their counts, and starts a new run when one ends
    sample      the result
"""
