# Makes the run in format-1/, which every later release must open. See docs/reference/run-format.md.
# Its chains are far too short to be of any other use.
name: stored
data:
  path: ../../data_samples/povcalnet_deciles.csv
  by: country
  filter: country IN ('Iraq', 'Peru')
  mean: [mean1, ..., mean10]
  n: n
sampler: {method: abc-am, tau: 2, J: 540, J0: 500, chains: 2}
