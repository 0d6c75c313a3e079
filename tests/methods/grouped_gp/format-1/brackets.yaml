# Synthetic. The folder beside this spec was stored by the first release, and is never remade.
data: {path: brackets.csv, lower: lower, upper: upper, count: count, n: 940}
sampler: {J: 100}
measures: {poverty_line: 25}
