# Proteins are made in bursts of five, and repress their own gene through a Hill function.
transitions:
  - 0 -> 5 P @ k * N / (1 + (P / (K * N))^2)
  - P -> 0 @ deg * P
parameters: {k: 0.5, K: 1, deg: 1, N: 60}
initial: {P: 10}
times: [0, 0.25, 0.5, 1, 1.5, 2, 3, 4]
size: N
