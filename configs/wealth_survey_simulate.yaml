# Draws the synthetic wealth survey that wealth_survey.yaml fits:
#   incomeabc simulate configs/wealth_survey_simulate.yaml --output data_samples/synthetic_wealth.csv.gz
# Its questions follow the French survey in Gautier (2011). Its figures describe no real country.
seed: 1
simulate:
  n: 2000
  digits: 0
  censored:
    population: 200000
    cluster_size: 4
    oversampling: 1             # a cluster twice as well off is twice as likely to be drawn
    components:
      financial:
        {median: 12000, sigma: 1.2, elasticity: 1.2, exact: 0.2, missing: 0.05,
         bounds: [1500, 3000, 7500, 15000, 30000, 75000, 150000, 300000]}
      home:
        {median: 110000, sigma: 0.5, elasticity: 0.5, owned: 0.58, exact: 0.1, missing: 0.05,
         bounds: [50000, 100000, 150000, 225000, 300000, 450000], taxable: 0.8}
      property:
        {median: 50000, sigma: 0.9, owned: 0.2, missing: 0.1,
         bounds: [15000, 30000, 75000, 150000, 300000]}
      business:
        {median: 35000, sigma: 1.3, owned: 0.12, missing: 0.15,
         bounds: [15000, 30000, 75000, 150000, 450000], taxable_ceiling: 100000}
      remainder: {median: 8000, sigma: 0.8, elasticity: 0.6}    # never asked for
    total_bounds: [3000, 7500, 15000, 30000, 75000, 105000, 150000, 225000, 300000, 450000]
    total_exact: 0.1
    tax_threshold: 720000
    debt: 15000
