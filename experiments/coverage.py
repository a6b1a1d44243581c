"""Coverage of 95% intervals with linear learners, from no unlabeled rows to many."""

from jsonargparse import auto_cli

import torchss
from experiments.runner import Record, run, score, show, wide_coverage
from experiments.truth import true_mean

# Design c adds squares to the outcome, so a linear outcome model is wrong there. The propensity is right.
CASES = [(0, "a"), (1_000, "a"), (10_000, "a"), (10_000, "c")]


def replicate(n_unlabeled: int, outcome: str, seed: int) -> list[Record]:
    """Score each arm's mean, the ATE and the median effect on one draw."""
    draw = torchss.datasets.simulate(500, n_unlabeled, outcome=outcome, seed=seed)
    linear = torchss.learners.Linear()
    fit = torchss.fit(draw.data, "y", "t", propensity_model=linear, outcome_model=linear, seed=seed)
    ate, qte = fit.estimate([torchss.ATE(), torchss.QTE(0.5)])
    treated = true_mean(10, outcome)
    return [
        *score(ate.arms[0], treated - draw.effect, name="control mean"),
        *score(ate.arms[1], treated, name="treated mean"),
        *score(ate, draw.effect),
        *score(qte, draw.effect),
    ]


def main(
    replications: int = 1_000, first_seed: int = 10_000, n_jobs: int = 2, out: str = "runs/coverage.jsonl"
) -> None:
    """Coverage at n = 500 on the paper's designs (a, i) and (c, i)."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [
        {"n_unlabeled": size, "outcome": outcome, "seed": seed} for seed in seeds for size, outcome in CASES
    ]
    records = run(replicate, tasks, out, n_jobs).replace({"name": {"QTE(0.5)": "median"}})
    records["model"] = records["outcome"].map({"a": "right", "c": "wrong"})
    show("Coverage by sample size", wide_coverage(records, ["n_unlabeled", "model"], "name"))


if __name__ == "__main__":
    auto_cli(main)
