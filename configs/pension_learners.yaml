# The same study as pension.yaml with other learners, repeated splits and JSON output.
file: pension.csv
outcome: nettfa
treatment: e401k
n_repeats: 2
json: true
propensity_model:
  class_path: torchss.learners.Linear
  init_args: {degree: 2}
outcome_model:
  class_path: sklearn.ensemble.HistGradientBoostingRegressor
  init_args: {max_iter: 40, max_depth: 3}
