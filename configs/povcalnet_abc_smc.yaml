# Kobayashi and Kakamu's (2019) ABC-SMC: their four families, fitted to four PovcalNet decile tables
# and ranked by evidence. A family that cannot match a table to the last tolerance gets a warning.
seed: 1
data:
  kind: groups
  path: ../data_samples/povcalnet_deciles.csv
  by: [country]
  mean: [mean1, mean2, mean3, mean4, mean5, mean6, mean7, mean8, mean9, mean10]
  n: n
model:
  distribution: [dagum, singh-maddala, gb2, gb]
priors:                       # each family takes those that it has; the scale is fixed
  a: gamma(shape=3, rate=1)
  p: gamma(shape=3, rate=1)
  q: gamma(shape=3, rate=1)
  c: uniform(0, 1)
sampler:
  method: abc-smc
  particles: 3000
  tolerances: [0.1, 0.03, 0.01, 0.005, 0.003, 0.002]   # the paper's, with steps between them
  simulations: 10000000       # the budget of each fit
