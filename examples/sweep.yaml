# momentlab sweep 02 -f examples/sweep.yaml --out results/logistic
R0: [2, 3, 5]
alpha2: [0, 1]
N_values: [[100, 1000]]  # one value, which is itself a list
