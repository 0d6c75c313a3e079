# Synthetic. The folder beside this spec was stored by the first release, and is never remade.
data: {path: quintiles.csv, income_share: share, overall_mean: 50}
sampler: {J: 100}
measures: {poverty_line: 25}
