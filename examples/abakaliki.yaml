# momentlab run 08 -f examples/abakaliki.yaml
# Smallpox at Abakaliki, Nigeria, in 1967: 30 cases among 120 people. Only the removals were counted.
transitions:
  - S + I -> 2 I @ beta * S * I / 120
  - I -> R @ gamma * I
parameters: {beta: 0.1, gamma: 0.08}  # rough guesses, as rates per day
data: examples/abakaliki.csv
initial: {S: 118, I: 1}  # the initial counts that are not in the data
until: I == 0
