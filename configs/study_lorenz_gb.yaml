# Kobayashi and Kakamu's (2019) setting GB (ii) on quintiles, with their priors and tolerances.
#   incomeabc study configs/study_lorenz_gb.yaml
seed: 1
model: {distribution: gb}
priors: {a: 1.2, b: 1, c: 0.4, p: 1.7, q: 2.5}
simulate: {n: 10000, groups: 5}
study:
  samples: 50
  fits:
    abc-smc:
      priors: &priors {a: &vague 'gamma(shape=3, rate=1)', p: *vague, q: *vague, c: 'uniform(0, 1)'}
      sampler: {method: abc-smc, particles: 3000, tolerances: [0.1, 0.01, 0.002]}
    order-statistics:
      data: {kind: groups, upper: upper, n: n}
      priors: {<<: *priors, b: *vague}
      sampler: {method: am, likelihood: order-statistics, J: 40000, J0: 10000}
    dirichlet:
      priors: *priors
      sampler: {method: am, likelihood: dirichlet, J: 40000, J0: 10000}
