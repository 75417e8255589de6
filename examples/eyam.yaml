# momentlab run 08 -f examples/eyam.yaml
# The plague at Eyam in 1666, in months from 18 June. The counts are from G. F. Raggett (1982),
# "A stochastic model of the Eyam plague", Journal of Applied Statistics 9, rounded to whole people.
transitions:
  - S + I -> 2 I @ beta * S * I
  - I -> 0 @ alpha * I
parameters: {alpha: 1, beta: 0.01}  # rough guesses, from which the search starts
estimate: [alpha, beta]
data: examples/eyam.csv  # relative to the folder in which you run the command
until: I == 0
