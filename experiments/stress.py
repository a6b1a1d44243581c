"""Stress tests of the warnings: intervals that miss with no warning, and sound studies that get one.

`main` draws random combinations of design features, and `sound` repeats common designs in which nothing is wrong.

In `main` the learners are linear. The propensity and the labeling model are right, and the outcome model is right
only for the normal outcome.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit, softmax
from scipy.stats import norm, poisson

import torchss
from experiments.runner import Record, run, show
from torchss.learners import Linear

Design = tuple[pd.DataFrame, dict[str, Any]]  # a table, and the arguments of `fit` that describe it

TRUTH_ROWS = 2_000_000
CLUSTER_SPREAD = 0.5  # of a cluster's effect on each potential outcome, within a noise of variance 1
# From a normal score with variance near 2.
OUTCOMES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda score: score,
    "binary": lambda score: (score > 0.5) * 1.0,
    "rare": lambda score: (score > 2.2) * 1.0,
    "count": lambda score: np.searchsorted(norm.ppf(poisson.cdf(np.arange(15), 2)), score / 1.4) * 1.0,
    "skewed": lambda score: np.exp(0.8 * score),
    "zero-inflated": lambda score: np.maximum(score, 0) ** 1.5,
}
# The estimand, and its parameter of a potential outcome in a population.
ESTIMANDS: dict[str, tuple[Any, Callable[[np.ndarray, pd.DataFrame], float]]] = {
    "ATE": (torchss.ATE(), lambda y, data: y.mean()),
    "ATT": (torchss.ATT(), lambda y, data: y[data["t"] == 1].mean()),
    "QTE": (torchss.QTE(0.6), lambda y, data: np.quantile(y, 0.6, method="inverted_cdf")),
    "CDF": (torchss.CDF(0.5), lambda y, data: (y <= 0.5).mean()),
    "CVaR": (torchss.CVaR(0.75), lambda y, data: np.sort(y)[len(y) * 3 // 4 :].mean()),
    "Subgroups": (torchss.Subgroups("group"), lambda y, data: y[data["group"] == 0].mean()),
    "LinearRegression": (torchss.LinearRegression(["x1"]), lambda y, data: np.polyfit(data["x1"], y, 1)[1]),
    "RiskRatio": (torchss.RiskRatio(), lambda y, data: np.log(y.mean())),
}
FEATURES: dict[str, list[Any]] = {
    "arms": [1, 2, 2, 3],
    "clusters": ["none", "none", "many", "few", "unequal", "randomized whole"],
    "weights": [False, True],
    "labeling": ["random", "random", "known", "estimate"],
    "treatments": ["all", "all", "some blank", "labeled only"],
    "outcome": list(OUTCOMES),
    "n_labeled": [150, 400, 1_000],
    "unlabeled_ratio": [0, 2, 12],
    "estimand": list(ESTIMANDS),
}


def draw_features(random: np.random.Generator) -> Record:
    """A random combination of a study's features, drawn again until it makes sense."""
    while True:
        drawn = {name: values[random.integers(len(values))] for name, values in FEATURES.items()}
        binary = drawn["outcome"] in ("binary", "rare")
        untreated = drawn["arms"] == 1
        senseless = [
            untreated and (drawn["estimand"] in ("ATT", "RiskRatio") or drawn["treatments"] != "all"),
            untreated and drawn["clusters"] == "randomized whole",
            binary and drawn["estimand"] in ("QTE", "CVaR"),
            drawn["outcome"] == "normal" and drawn["estimand"] == "RiskRatio",
            drawn["unlabeled_ratio"] == 0 and (drawn["labeling"] != "random" or drawn["treatments"] != "all"),
        ]
        if not any(senseless):
            return drawn


def population(
    cluster: np.ndarray, arms: int, randomized: bool, random: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Covariates with a treatment, and the (rows, arms) normal scores of the potential outcomes."""
    size = len(cluster)
    count = cluster.max() + 1
    x1, x2 = random.standard_normal((2, size))
    group = (random.random(size) < 0.6).astype(float)
    propensities = softmax(
        np.column_stack([0 * x1, 0.6 * x1 - 0.3 * x2 - 0.2, 0.4 * x2 + 0.3 * group][:arms]), axis=1
    )
    t = (random.random((size, 1)) > propensities.cumsum(axis=1)).sum(axis=1)
    t = random.permutation(np.arange(count) % arms)[cluster] if randomized else t
    noise = CLUSTER_SPREAD * random.standard_normal((count, arms))[cluster]
    noise += np.sqrt(1 - CLUSTER_SPREAD**2) * random.standard_normal((size, arms))
    scores = (
        (0.7 * x1 + 0.4 * x2 + 0.3 * group)[:, None] + np.arange(arms) * (0.3 + 0.2 * x1[:, None]) + noise
    )
    return pd.DataFrame({"x1": x1, "x2": x2, "group": group, "t": t, "cluster": cluster}), scores


@cache
def truth(outcome: str, estimand: str, arms: int, randomized: bool) -> float:
    """Of the first component, which compares arm 1 with the control."""
    data, scores = _large_population(arms, randomized)
    values = [ESTIMANDS[estimand][1](OUTCOMES[outcome](score), data) for score in scores.T[:2]]
    return float(values[0] if arms == 1 else values[1] - values[0])


@cache
def _large_population(arms: int, randomized: bool) -> tuple[pd.DataFrame, np.ndarray]:
    return population(np.arange(TRUTH_ROWS), arms, randomized, np.random.default_rng(2**30))


def study(drawn: Record, random: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A table with the drawn features, and the arguments of `fit` that describe it."""
    size = drawn["n_labeled"] * (1 + drawn["unlabeled_ratio"])
    arms = drawn["arms"]
    kind = drawn["clusters"]
    if drawn["weights"]:
        size *= 2  # a survey takes half
    shares = {
        "many": np.ones(100),
        "few": np.ones(24),
        "unequal": 1 / np.arange(1, 61),
        "randomized whole": np.ones(48),
    }
    cluster = (
        np.arange(size)
        if kind == "none"
        else random.choice(len(shares[kind]), size, p=shares[kind] / shares[kind].sum())
    )
    data, scores = population(cluster, arms, kind == "randomized whole", random)
    data["y"] = OUTCOMES[drawn["outcome"]](scores[np.arange(size), data["t"]])
    options: dict[str, Any] = {"cluster": None if kind == "none" else "cluster", "outcome_model": Linear()}
    if drawn["weights"]:
        probability = np.where(data["x1"] > 0, 0.7, 0.3)
        data = data.assign(w=1 / probability)[random.random(size) < probability]
        options["weights"] = "w"
    data["probability"] = 1 / (1 + drawn["unlabeled_ratio"])
    if drawn["labeling"] != "random":
        by_arm = (
            0.5 * (data["t"] == 1) * (drawn["treatments"] != "labeled only" or drawn["labeling"] == "known")
        )
        data["probability"] = expit(0.5 * data["x2"] + by_arm - np.log(drawn["unlabeled_ratio"]) - 0.2)
        options["labeling"] = "probability" if drawn["labeling"] == "known" else "estimate"
    labeled = random.random(len(data)) < data["probability"]
    blank = random.random(len(data)) < {"all": 0, "some blank": 0.1, "labeled only": 1}[drawn["treatments"]]
    if arms > 1 or drawn["labeling"] == "estimate":
        known = kind == "randomized whole" and drawn["labeling"] != "estimate"
        options["propensity_model"] = dict.fromkeys(range(1, arms), 1 / arms) if known else Linear()
    data = data.assign(y=data["y"].where(labeled), t=data["t"].where(labeled | ~blank))
    return data, options | {"treatment": "t" if arms > 1 else None}


def replicate(seed: int) -> list[Record]:
    """Whether one random study is refused, is warned about, or misses its truth in silence."""
    random = np.random.default_rng(seed)
    drawn = draw_features(random)
    data, options = study(drawn, random)
    try:
        fit = torchss.fit(data, "y", covariates=["x1", "x2", "group"], seed=seed, **options)
        result = fit.estimate(ESTIMANDS[drawn["estimand"]][0])
    except torchss.TorchssError as error:
        return [drawn | {"refused": 1, "warned": 0, "missed": 0, "silent_miss": 0, "said": [str(error)]}]
    lower, upper = result.conf_int()[0]
    true = truth(drawn["outcome"], drawn["estimand"], drawn["arms"], drawn["clusters"] == "randomized whole")
    missed = int(not lower <= true <= upper)
    warned = int(bool(result.warnings))
    outcome = {"refused": 0, "warned": warned, "missed": missed, "silent_miss": missed * (1 - warned)}
    return [drawn | outcome | {"said": list(result.warnings)}]


def _rates(records: pd.DataFrame) -> pd.Series:
    rates = records[["refused", "warned", "missed", "silent_miss"]].mean()
    unwarned = 1 - records["warned"] - records["refused"]
    extra = {
        "mc_error": records["silent_miss"].sem(),
        "miss_if_unwarned": records["missed"][unwarned > 0].mean(),
    }
    return pd.Series({"runs": len(records), **rates, **extra})


def main(
    replications: int = 3_000, first_seed: int = 100_000, n_jobs: int = 2, out: str = "runs/stress.jsonl"
) -> None:
    """Each replication draws its own combination of features."""
    records = run(replicate, [{"seed": first_seed + k} for k in range(replications)], out, n_jobs)
    tables = {
        name: records.groupby(records[name].astype(str))[list(records)].apply(_rates) for name in FEATURES
    }
    show("Stress by feature", pd.concat(tables))
    clean = records.query(
        "n_labeled >= 400 and outcome in ('normal', 'binary') and clusters in ('none', 'many')"
    )
    show("Stress pooled", pd.DataFrame({"all": _rates(records), "clean": _rates(clean)}).T)


def review(random: np.random.Generator, prevalence: float) -> Design:
    """A chart review of 300 rows in 6,000, half of them among those with a billing code."""
    data = _cohort(random, 6_000, confounded=True)
    risk = prevalence * 2 * expit(data["x1"])
    data["y"] = (random.random(len(data)) < risk) * 1.0
    data["s"] = (random.random(len(data)) < np.where(data["y"] == 1, 0.8, 0.03)) * 1.0
    data["probability"] = (150 / data.groupby("s")["s"].transform("size")).clip(upper=1)
    data["y"] = data["y"].where(random.random(len(data)) < data["probability"])
    return data, {"surrogates": "s", "labeling": "probability"}


def judge(random: np.random.Generator, n_labeled: int) -> Design:
    """An experiment whose outcome a judge gets right 97% of the time."""
    data = _cohort(random, 3_000)
    data["y"] = (random.random(len(data)) < expit(0.5 + 0.5 * data["x1"])) * 1.0
    data["s"] = np.where(random.random(len(data)) < 0.97, data["y"], 1 - data["y"])
    return _first_labeled(data, n_labeled), {"surrogates": "s", "propensity_model": 0.5}


def measured(random: np.random.Generator, noise: float, slip_rate: float = 0, n_labeled: int = 200) -> Design:
    """An experiment with a continuous surrogate, which has normal noise and may slip upward."""
    data = _cohort(random, 3_000)
    slips = (random.random(len(data)) < slip_rate) * random.exponential(3, len(data))
    data["s"] = data["y"] + noise * random.standard_normal(len(data)) + slips
    return _first_labeled(data, n_labeled), {"surrogates": "s", "propensity_model": 0.5}


def chosen(random: np.random.Generator) -> Design:
    """A pilot of 150 labels, and 200 more from `choose_labels`."""
    data = _cohort(random, 3_000, confounded=True)
    data["y"] = (data["y"] > 1) * 1.0
    data["s"] = expit(3 * data["y"] - 2 + random.standard_normal(len(data)))
    pilot = _first_labeled(data, 150)
    linear: Record = {"outcome_model": Linear(), "propensity_model": Linear()}
    plan = torchss.fit(pilot, "y", "t", surrogates="s", **linear).choose_labels(200)
    data["y"] = data["y"].where(pilot["y"].notna() | plan["chosen"])
    return data.assign(probability=plan["labeling"]), {"surrogates": "s", "labeling": "probability"}


def trial(
    random: np.random.Generator, size: int, arms: int = 2, binary: bool = False, sites: bool = True
) -> Design:
    """A fully labeled trial with a learned propensity, a skewed covariate and sites of unequal size."""
    data = _cohort(random, size, arms)
    data["cost"] = random.lognormal(size=size)
    if sites:
        data["site"] = random.choice(list("abcde"), size, p=[0.4, 0.3, 0.15, 0.1, 0.05])
    if binary:
        data["y"] = (data["y"] > 1.5) * 1.0
    return data, {}


def _cohort(random: np.random.Generator, size: int, arms: int = 2, confounded: bool = False) -> pd.DataFrame:
    """Rows on which the treatment has no effect."""
    x1, x2, noise = random.standard_normal((3, size))
    t = random.integers(arms, size=size)
    if confounded:
        t = (random.random(size) < expit(0.5 * x1 - 0.3 * x2)) * 1
    return pd.DataFrame({"x1": x1, "x2": x2, "t": t, "y": 0.7 * x1 + 0.4 * x2 + noise})


def _first_labeled(data: pd.DataFrame, n_labeled: int) -> pd.DataFrame:
    return data.assign(y=data["y"].where(data.index < n_labeled))


SOUND: dict[str, Callable[[np.random.Generator], Design]] = {
    "stratified review, 2% prevalence": partial(review, prevalence=0.02),
    "stratified review, 5% prevalence": partial(review, prevalence=0.05),
    "stratified review, 10% prevalence": partial(review, prevalence=0.1),
    "judge, 60 labels": partial(judge, n_labeled=60),
    "judge, 200 labels": partial(judge, n_labeled=200),
    "noisy continuous surrogate": partial(measured, noise=0.3),
    "chosen labels": chosen,
    "trial of 120": partial(trial, size=120, sites=False),
    "trial of 120, with a site of about 6": partial(trial, size=120),
    "trial of 400": partial(trial, size=400),
    "three arms of 100, binary": partial(trial, size=300, arms=3, binary=True),
}
# Nothing bounds an unseen slip, so these should warn.
SLIPPING: dict[str, Callable[[np.random.Generator], Design]] = {
    "exact but for 2% slips": partial(measured, noise=0, slip_rate=0.02),
    "nearly exact but for 2% slips": partial(measured, noise=0.05, slip_rate=0.02),
}


def replicate_design(design: str, learner: str, seed: int) -> list[Record]:
    """The warnings of one study's ATE, and whether an interval misses the true effect of zero."""
    designs = SOUND | SLIPPING
    data, options = designs[design](np.random.default_rng([seed, *design.encode()]))
    if learner == "Linear":
        options = {"outcome_model": Linear(), "propensity_model": Linear()} | options
    fit = torchss.fit(data, "y", "t", seed=seed, **options)
    result = fit.estimate(torchss.ATE())
    codes = sorted({vars(message)["code"] for message in (*fit.warnings, *result.warnings)})
    lower, upper = result.conf_int()[0]
    missed = int(not lower <= 0 <= upper)
    silent_miss = 0 if codes else missed
    return [{"warned": int(bool(codes)), "missed": missed, "silent_miss": silent_miss, "codes": codes}]


def _warning_rates(records: pd.DataFrame) -> pd.Series:
    counts = records["codes"].explode().value_counts()
    return pd.Series(
        {
            "runs": len(records),
            **records[["warned", "missed", "silent_miss"]].mean(),
            "mc_error": records["warned"].sem(),
            "codes": ", ".join(f"{code} {count}" for code, count in counts.items()) or "none",
        }
    )


def sound(
    replications: int = 60,
    default_replications: int = 2,
    first_seed: int = 200_000,
    n_jobs: int = 2,
    out: str = "runs/sound.jsonl",
) -> None:
    """How often sound studies warn, by design with Linear and pooled with the default learner."""
    tasks = [
        {"design": design, "learner": learner, "seed": first_seed + k}
        for learner, count in (("Linear", replications), ("default", default_replications))
        for design in SOUND | SLIPPING
        for k in range(count)
    ]
    records = run(replicate_design, tasks, out, n_jobs)
    linear = records[records["learner"] == "Linear"]
    rates = {design: _warning_rates(rows) for design, rows in linear.groupby("design", sort=False)}
    for (learner, is_sound), rows in records.groupby(["learner", records["design"].isin(list(SOUND))]):
        kind = "sound" if is_sound else "slipping"
        rates[f"all {kind} designs, {learner} learner"] = _warning_rates(rows)
    show("Warnings by design", pd.DataFrame(rates).T.infer_objects())


if __name__ == "__main__":
    if sys.argv[1:2] == ["sound"]:
        auto_cli(sound, args=sys.argv[2:])
    else:
        auto_cli(main)
