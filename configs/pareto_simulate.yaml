# Draws synthetic incomes from a lognormal bulk with a Pareto II tail on its top 10%:
#   incomeabc simulate configs/pareto_simulate.yaml --output synthetic_pareto.csv
seed: 1
model: {distribution: bulk-pareto, bulk: lognormal, threshold_rank: 0.9}
priors: {mu: 9.7, sigma: 0.5, alpha: 3.0, beta: 45000}
simulate: {n: 10000}
