# Four designs with p = 200.
# python -m experiments.paper_grid --config configs/paper_p200.yaml
replications: 100
out: runs/paper_p200.jsonl
designs:
  - 500/200/5/a/i
  - 500/200/5/b/i
  - 500/200/15/a/i
  - 200/200/5/a/i
methods:
  - supervised/lin/ks1
  - semi_supervised/lin/ks1
