# Silva's (2023) model on four synthetic country-waves. `make demo` runs it.
seed: 1
data:
  kind: micro
  path: ../data_samples/synthetic_silc.csv.gz   # relative to this file
  by: {country: HB020, wave: HB010}             # each country-wave is fitted on its own
  income: HX090
  weight: DB090
  groups: 100
model:
  distribution: gb2
  misreporting: lpu
  nonresponse: truncation
  b_unit: 1000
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
  tau: auto                   # the paper's 25 is too tight for samples this small
  M: 10
  J: 150000
  J0: 15000
measures:
  poverty_line: 8000
