# An infection that gives no immunity, with a few cases imported from outside. Time is in years.
# Transmission peaks each winter, and from the third year a campaign cuts it by 40%.
transitions:
  - S -> I @ beta * S * (I + imported) / N
  - I -> S @ gamma * I
time: t
parameters:
  beta: R0 * gamma * (1 + a * cos(2 * pi * t)) * (1 - cut * (t >= 2))
  R0: 2.5
  gamma: 12
  a: 0.3
  cut: 0.4
  imported: 1
  N: 200
initial: {S: N - 40, I: 40}
times: [0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 1, 1.125, 1.25, 1.375, 1.5, 1.625, 1.75, 1.875,
        2, 2.125, 2.25, 2.375, 2.5, 2.625, 2.75, 2.875, 3]
