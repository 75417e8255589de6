"""The model as numbers, and what its transitions imply before anything is solved.

form         rates at states, compiled by `codegen`; ceilings; a checked state
starts       a start from counts, or from an earlier result
structure    conserved totals, the largest counts, and extinction
dependence   which species a question depends on
schedule     time cut into pieces at each switch or pulse, with the help of `intervals`
"""
