"""The model as the user writes it. Nothing here is a float.

model         `Model`: species, jumps (the stoichiometry) and rates (the propensities)
parsing       reads the text of a transition or a formula
conditions    comparisons such as (t > 2), which count as 1 or 0
bindings      what each parameter stands for
inputs        the other arguments that users give: numbers, counts and times
"""
