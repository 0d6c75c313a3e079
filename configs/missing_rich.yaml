# The missing rich, for a user who cannot know how they go missing: flexible forms, default priors,
# and a sampler that runs until it has converged.
seed: 1
data:
  path: ../data_samples/synthetic_benchmark.csv.gz   # synthetic; the population's Gini is 0.34795
  income: income
model:
  misreporting: flexible      # or a list, such as [none, lpu], for probabilities and an average
  nonresponse: flexible
outside:                      # optional: a figure from another source, with its standard error
  mean: {value: 15000, sd: 300}
