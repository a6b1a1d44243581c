# The effect of 401(k) eligibility on savings. Write the data file first:
#   python -c "import torchss; torchss.datasets.pension().to_csv('pension.csv', index=False)"
#   torchss estimate --config configs/pension.yaml
file: pension.csv
outcome: nettfa
treatment: e401k
covariates: [inc, age, fsize, marr, male, pira]
estimand: [ate, qte]
quantiles: [0.25, 0.5, 0.75]
seed: 0
