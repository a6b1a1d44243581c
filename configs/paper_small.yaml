# The designs with p = 10 and n = 500 whose propensity is linear, for the paper's main estimator.
# python -m experiments.paper_grid --config configs/paper_small.yaml
replications: 200
out: runs/paper_small.jsonl
designs:
  - 500/10/10/a/i
  - 500/10/10/b/i
  - 500/10/10/c/i
  - 500/10/10/d/i
  - 500/10/10/e/i
methods:
  - semi_supervised/lin/ks1
