# Setting (ii) of Eckernkemper and Gribisch (2021), with n = 10,000 and ten groups: their Table 3.
#   incomeabc study configs/study_grouped_qml.yaml
seed: 1
priors: {a: 1.6, b: 386, p: 1.2, q: 1.8}
simulate: {n: 10000}
study:
  samples: 500
  quantities: [a, b, p, q, gini]
  fits:
    shares-known:            # equation (13): shares fixed, bounds known
      simulate: {groups: 10}
      data: {kind: groups, mean: mean, upper: upper, n: n}
      sampler: &qml {method: qml}
    shares-unknown:          # equation (14)
      simulate: {groups: 10}
      sampler: *qml
    bounds-known:            # equation (17), with bounds at the population's deciles
      simulate: &deciles {brackets: [88.8, 136.5, 181.4, 228.3, 280.8, 343.7, 425.5, 546.4, 779.2]}
      sampler: *qml
    bounds-unknown:
      simulate: *deciles
      data: {kind: brackets, count: count, mean: mean}
      sampler: *qml
    multinomial:             # the counts alone
      simulate: *deciles
      sampler: {method: qml, likelihood: multinomial}
