# Silva and Lubrano's (2024) Tables 1 to 3, for holders of an EU-SILC licence.
# Point the paths at your own files. WID's come from https://wid.world/data/.
seed: 1
data:
  source: eu-silc
  path: silc/UDB_c*H.csv          # the household files; each one's D file lies beside it
  income: HX090
  weight: DB090
  filter: HX090 >= 1
model:
  distribution: bulk-pareto
  threshold_range: [0.65, 0.995]
priors:
  alpha:
    wid: wid/WID_data_*.csv
    variable: sdiinc992j          # post-tax income of equal-split adults; or scainc992j
    nu0: 100
    lag: 0                        # 1 matches each survey to the year in which its incomes arose
sampler: {method: gibbs, J: 5500, J0: 500}
