# For holders of an EU-SILC licence: Silva's (2023) Table 2 from Eurostat's cross-sectional files.
# Point the two paths at your own household (H) and register (D) files; a glob takes many at once.
#   incomeabc check configs/eu_silc.yaml
seed: 1
data:
  kind: micro
  path: EU-SILC/Cross/*/*/UDB_c*H.csv
  join:
    - path: EU-SILC/Cross/*/*/UDB_c*D.csv
      left_on: [HB010, HB020, HB030]
      right_on: [DB010, DB020, DB030]
  by: {country: HB020, wave: HB010}
  filter: HX090 >= 1
  income: HX090               # equivalised disposable income
  weight: DB090               # households; DB090 * HX040 counts persons
  groups: 100
model:
  distribution: gb2
  misreporting: lpu
  nonresponse: truncation
  b_unit: 1000
# The rest repeats the paper. Delete it for the default priors and sampler, which converge far
# sooner and allow for nothing being missing.
priors:
  a: gamma(shape=1, scale=1)
  b: gamma(shape=5, scale=2)  # thousands of euros
  p: gamma(shape=1, scale=1)
  q: gamma(shape=1, scale=1)
  p_bar: beta(8, 5)
  delta: beta(1, 5)
  t: beta(25, 1)
sampler:
  method: abc-am
  tau: 25
  M: 10
  J: 250000
  J0: 50000
  Sigma0: [0.01, 0.1, 0.01, 0.01, 0.01, 0.01, 0.01]
