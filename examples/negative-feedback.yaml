# A gene g is on (1) or off (0), and pairs of its own protein P switch it off.
# Giving g the limit 1 makes the conditional closures available. Most other closures fail on such a gene.
transitions:
  - 0 -> g @ k_on * (1 - g)
  - g -> 0 @ k_off * g * P^2
  - g -> g + P @ k * g
  - P -> 0 @ deg * P
parameters: {k_on: 0.05, k_off: 0.01, k: 200, deg: 1}
limits: {g: 1}
initial: {g: 1, P: 1}
times: [0, 0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6]
