# P + 2 P2 is conserved. The initial counts fix this total, so you need not eliminate a species by hand.
transitions:
  - 2 P -> P2 @ k_on * P * (P - 1) / N
  - P2 -> 2 P @ k_off * P2
parameters: {k_on: 1, k_off: 2, N: 100}
initial: {P: 90, P2: 5}
times: [0, 0.1, 0.2, 0.3, 0.5, 0.75, 1, 1.5]
size: N
