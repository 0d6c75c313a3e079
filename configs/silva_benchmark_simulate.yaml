# Draws the synthetic sample of Silva's (2023) benchmark, in section 5.1:
#   incomeabc simulate configs/silva_benchmark_simulate.yaml --output data_samples/synthetic_benchmark.csv.gz
# The population's Gini is 0.34795, and its mean 15,053.8.
seed: 1
model:
  distribution: gb2
  misreporting: lpu
  nonresponse: truncation
priors:            # to simulate, every parameter is a number
  a: 2.3
  b: 10000
  p: 1.75
  q: 1.25
  p_bar: 0.5       # under-reporting starts at the median
  delta: 0.15      # 15% of each further euro goes unreported
  t: 0.99          # the richest 1% never respond
simulate:
  n: 9900
  digits: 0
