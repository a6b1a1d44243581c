# Every design with p = 10 and n = 500.
# python -m experiments.paper_grid --config configs/paper_p10.yaml
replications: 200
out: runs/paper_p10.jsonl
designs:
  - 500/10/10/a/i
  - 500/10/10/a/ii
  - 500/10/10/a/iii
  - 500/10/10/b/i
  - 500/10/10/b/ii
  - 500/10/10/b/iii
  - 500/10/10/c/i
  - 500/10/10/c/ii
  - 500/10/10/c/iii
  - 500/10/10/d/i
  - 500/10/10/d/ii
  - 500/10/10/d/iii
  - 500/10/10/e/i
  - 500/10/10/e/ii
  - 500/10/10/e/iii
methods:
  - supervised/lin/ks1
  - semi_supervised/lin/ks1
  - semi_supervised/lin/ks2
  - semi_supervised/quad/ks1
  - semi_supervised/quad/pr
  - no_treatment/lin/pr
