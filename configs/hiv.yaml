# The paper's HIV study, cut from its 10 splits and 500 trees to fit two cores.
# python -m experiments.hiv --config configs/hiv.yaml --file NRTI_DataSet.txt
positions: [39, 69, 75, 98, 123, 162, 184, 203]
pairs: [Lin-KS2, Lin-PR, RF-RF, networks]
n_labeled: 423
n_repeats: 3
n_trees: 50
