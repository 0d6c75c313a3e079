# Four decile tables from the World Bank's PovcalNet. A spec that names only the data gets the
# default method for published tables.
data:
  kind: groups
  path: ../data_samples/povcalnet_deciles.csv
  by: [country]
  mean: [mean1, ..., mean10]
  n: n                        # optional: it adds sampling error to the intervals
