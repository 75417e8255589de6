"""The stated limits. Beyond one, a method refuses and says so; docs/methods.md lists them."""

TEXT_LENGTH = 2000  # characters in a transition
NESTING = 30  # depth of brackets, signs and powers in a rate
EXPONENT = 100
NUMBER_BITS = 4000  # size of an exact number
SPECIES = 50
TRANSITIONS = 5000  # a burst of random size has one for each size
COUNT = 10**15  # floats hold every whole number up to here
PIECES = 200_000  # intervals of time between the switches of rates that change
SBML_BYTES = 20_000_000  # a model of 200 reactions, with all its annotations, has one or two million
XML_ELEMENTS = 200_000
XML_DEPTH = 500  # levels of nesting, which also limits the terms in one sum

ORDER = 20  # of moment equations and of any cumulant
EQUATIONS = 2000  # for moments: a stiff solver factors a dense matrix of this size
EQUATION_TERMS = 2_000_000  # in all the equations together, which take about 20 s to derive
COEFFICIENTS = 25_000  # in the Taylor series of one rate: a cubic in 50 species has 23,426
ODE_STEPS = 50_000
TERMS = 40  # of an asymptotic series
SERIES_MOMENTS = 2000  # centred moments behind an asymptotic series
FORMULA_TERMS = 20_000  # monomials in one exact formula

CHAIN_STATES = 30_000_000  # a birth-death chain, in the long run
STATES = 2_000_000  # any other master equation
MULTIPLICATIONS = 1e11  # in one solution of a master equation: a minute or two
SAMPLES = 100_000_000  # numbers kept by a simulation or a transient solution
TIMES = 1_000_000  # at which a master equation is solved: each takes a step, and keeps a kilobyte or more
