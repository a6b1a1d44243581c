"""The ATE on designs beyond the paper's, from the default networks and from peers."""

import numpy as np
from jsonargparse import auto_cli

import torchss
from experiments import designs
from experiments.peers import peer_ate
from experiments.runner import Record, coverage_table, run, show
from experiments.shares import geometric_mean, share_table


def replicate(design: str, method: str, n: int, n_unlabeled: int, seed: int) -> list[Record]:
    """Score one method's ATE, and compare it with the oracle that knows both nuisance functions."""
    draw = designs.draw(design, n, n_unlabeled, seed)
    if "/" in method:
        estimate, error = peer_ate(method, draw.data, seed)
    else:
        result = torchss.fit(draw.data, "y", "t", seed=seed).estimate(torchss.ATE())
        estimate = result.estimate[0]
        error = result.std_error[0]
    propensity = np.column_stack([1 - draw.propensity, draw.propensity])
    effects = np.diff(draw.means)[:, 0]
    residuals = draw.outcomes - draw.means
    received = draw.data[["t"]].to_numpy() == (0, 1)
    oracle = effects.mean() + np.diff(received * residuals / propensity)[:n].mean()
    limit = (residuals**2 / propensity).sum(axis=1).mean() / n + effects.var() / len(effects)
    miss = estimate - designs.true_effect(design)
    covered = int(abs(miss) < 1.96 * error)
    return [{"error": miss, "std_error": error, "covered": covered, "gap": estimate - oracle, "limit": limit}]


def main(
    methods: tuple[str, ...] = ("torchss",),
    names: tuple[str, ...] = tuple(designs.DESIGNS),
    n: int = 500,
    n_unlabeled: int = 5_000,
    replications: int = 20,
    first_seed: int = 5_000,
    n_jobs: int = 2,
    out: str = "runs/other_designs.jsonl",
) -> None:
    """A method is torchss, or a peer such as IRM/forest."""
    tasks = [
        {"design": name, "method": method, "n": n, "n_unlabeled": n_unlabeled, "seed": seed}
        for seed in range(first_seed, first_seed + replications)
        for name in names
        for method in methods
    ]
    records = run(replicate, tasks, out, n_jobs)
    table = share_table(records, ["design", "method"])
    show("Other designs", table)
    overall = table.groupby("method")[["share", "mc_error"]].apply(geometric_mean)
    coverage = coverage_table(records, ["method"]).rename(columns={"mc_error": "coverage_mc"})
    show("Other designs overall", overall.join(coverage))


if __name__ == "__main__":
    auto_cli(main)
