# Prey compete for food, and predators live on prey. The moments are conditioned on the survival of both.
transitions:
  - Prey -> 2 Prey @ b * Prey
  - Prey -> 0 @ Prey^2 / N
  - Prey + Predator -> 2 Predator @ a * Prey * Predator / N
  - Predator -> 0 @ d * Predator
parameters: {b: 2, a: 1, d: 1, N: 50}
initial: {Prey: 70, Predator: 25}
times: [0, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8]
extinct: [Prey, Predator]
size: N
