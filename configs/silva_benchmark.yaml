# Silva's (2023) benchmark at the published settings, on a synthetic sample whose population has a
# Gini of 0.34795. To see the bias of a plain GB2, fix the mechanisms where they do nothing:
#   incomeabc fit configs/silva_benchmark.yaml --out runs/plain --set priors.p_bar=1 --set priors.delta=0 --set priors.t=1
seed: 1
data:
  kind: micro
  path: ../data_samples/synthetic_benchmark.csv.gz
  income: income
  groups: 100                 # the generalised Lorenz curve at centiles
model:
  distribution: gb2
  misreporting: lpu           # linear progressive under-reporting
  nonresponse: truncation
  b_unit: 1000                # the prior and Sigma0 below speak of b/1000
priors:
  a: gamma(shape=1, scale=1)
  b: gamma(shape=5, scale=2)
  p: gamma(shape=1, scale=1)
  q: gamma(shape=1, scale=1)
  p_bar: beta(8, 5)
  delta: beta(1, 5)
  t: beta(25, 1)
sampler:
  method: abc-am
  tau: 25                     # the kernel's bandwidth, in the data's currency
  M: 10                       # candidates per iteration
  J: 250000                   # all iterations, the first J0 included
  J0: 50000
  Sigma0: [0.01, 0.1, 0.01, 0.01, 0.01, 0.01, 0.01]
