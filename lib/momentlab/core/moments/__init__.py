"""The algebra of moments.

algebra   moments, central moments and cumulants, each in terms of the others
results   the questions that every result answers
taylor    the Taylor series of a rate
field     exact arithmetic on rational functions
"""
