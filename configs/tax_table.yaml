# A synthetic survey that misses the rich, joined to a tax table and a rich list.
# See docs/how-to/outside.md.
seed: 1
data:
  path: ../data_samples/synthetic_silc.csv.gz
  by: {country: HB020, wave: HB010}
  income: HX090
  weight: DB090               # these count the population, which turns counts into ranks
outside:                      # each file has the columns country and wave; XB has neither in 2011
  table:
    path: ../data_samples/synthetic_tax_table.csv
    lower: threshold
    count: households
    total: income_thousands * 1000
    sd: 0.01                  # relative
  rich_list:
    path: ../data_samples/synthetic_rich_list.csv
    amount: income_thousands
    scale: 1000
    sd: 0.1
