# Eckernkemper and Gribisch's (2021) Table 7, from their four PovcalNet decile tables:
#   incomeabc fit configs/povcalnet_qml.yaml
#   incomeabc fit configs/povcalnet_qml.yaml --set sampler.method=independence-mh --out runs/povcalnet_bayes
#   incomeabc summarize runs/povcalnet_bayes runs/povcalnet_qml --layout table7
data:
  kind: groups
  path: ../data_samples/povcalnet_deciles.csv
  by: [country]
  mean: [mean1, mean2, mean3, mean4, mean5, mean6, mean7, mean8, mean9, mean10]
  n: n                        # each survey's sample size
model:
  distribution: gb2           # [gb2, beta2, singh-maddala, dagum] tests and ranks the nested ones
sampler:
  method: qml
measures:
  poverty_line: 57.79         # PPP dollars a month
