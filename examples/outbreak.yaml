# One case in a village of 100. When does the outbreak end, and how many people escape infection?
transitions:
  - S + I -> 2 I @ beta * S * I
  - I -> 0 @ gamma * I
parameters: {beta: R0 * gamma / N, R0: 2, gamma: 0.25, N: 100}
initial: {S: N - 1, I: 1}
times: [0, 2, 4, 6, 8, 12, 16, 20, 25, 30, 40, 50]
until: I == 0
