# Makes the run in format-2/, which every later release must open. See docs/reference/run-format.md.
name: stored
storage: packs
data:
  path: ../../data_samples/povcalnet_deciles.csv
  by: country
  filter: country IN ('Iraq', 'Peru')
  mean: [mean1, ..., mean10]
  n: n
