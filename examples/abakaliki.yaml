# momentlab run 08 -f examples/abakaliki.yaml
# Smallpox at Abakaliki, Nigeria, in 1967: 30 cases among 120 people. Only the removals were counted.
transitions:
  - S + I -> 2 I @ beta * S * I / 120
  - I -> R @ gamma * I
parameters: {beta: 0.1, gamma: 0.08}  # rough guesses, for each day
data: examples/abakaliki.csv
initial: {S: 118, I: 1}  # the counts that the first row does not give
until: I == 0
