# Silva's (2023) Monte Carlo set-ups I to III, and the Germany 2011 row of his Table 2, each fitted
# by the default method with the default priors.
#   incomeabc study configs/study_missing_rich.yaml
seed: 1
model: {distribution: gb2, misreporting: lpu, nonresponse: truncation}
priors: {a: 2.3, b: 10000, p: 1.75, q: 1.25, p_bar: 0.5, delta: 0.15, t: 0.99}   # the truth
simulate:
  n: 9900
  groups: 100               # records are drawn one by one, and then grouped into centiles
  units:
    - key: {setup: I}       # a Singh-Maddala population
      parameters: {p: 1}
    - key: {setup: II}      # the same with nothing missing
      n: 10000
      parameters: {p: 1, p_bar: 1, delta: 0, t: 1}
    - key: {setup: III}
    - key: {setup: DE2011}
      n: 13473
      parameters: {a: 4.2773, b: 18103.2, p: 0.6265, q: 0.5993, p_bar: 0.7678, delta: 0.3997, t: 0.999995}
study:
  samples: 100
  quantities: [gini, top1_share]
  fits:
    auto: {sampler: {ess: 200}}   # plenty for scoring an interval
