# A birth needs a pair, so a small population shrinks and a large one persists.
transitions:
  - 2 X -> 3 X @ b * X * (X - 1) / N
  - X -> 0 @ d * X + c * X^3 / N^2
parameters: {b: 5, d: 1, c: 4, N: 200}
initial: {X: 100}
times: [0, 0.5, 1, 1.5, 2, 3, 4, 6]
extinct: X
size: N
