# Draws the synthetic file with EU-SILC's column names that the demo fits:
#   incomeabc simulate configs/synthetic_silc_simulate.yaml --output data_samples/synthetic_silc.csv.gz
# XA and XB are no real countries.
seed: 1
model: {distribution: gb2, misreporting: lpu, nonresponse: truncation}
priors: {a: 4.0, b: 17000, p: 0.8, q: 0.8, p_bar: 0.7, delta: 0.25, t: 0.998}
simulate:
  n: 6000
  income: HX090               # equivalised disposable income
  weight: DB090               # household weight
  weight_spread: 0.3
  digits: 0
  units:                      # `parameters` holds what differs from `priors`
    - key: {HB020: XA, HB010: 2011}
    - key: {HB020: XA, HB010: 2016}
      parameters: {b: 19000, q: 0.72, delta: 0.3}
    - key: {HB020: XB, HB010: 2011}
      parameters: {a: 2.6, b: 14000, p: 1.1, q: 1.2, p_bar: 0.8}
    - key: {HB020: XB, HB010: 2016}
      parameters: {a: 2.6, b: 15500, p: 1.0, q: 1.3, p_bar: 0.8}
