"""Confounding that only a text shows: requests from the Stanford Politeness Corpus, with a simulated treatment.

The confounder is the rating by that corpus's annotators (Danescu-Niculescu-Mizil et al., 2013), which no method sees.
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from jsonargparse import auto_cli
from scipy.special import expit
from sklearn.feature_extraction.text import CountVectorizer

import torchss
from experiments.peers import peer_record
from experiments.runner import Record, error_table, run, score, show
from torchss.learners import Deep

N_LABELED = 400
N_WORDS = 200
EFFECT = 1.0


@cache
def pretrained() -> Any:
    """The 256-number token embeddings that the wordllama wheel holds."""
    import wordllama

    return wordllama.WordLlama.load(cache_dir=Path(wordllama.__file__).parent, disable_download=True)


class Frozen(torch.nn.Module):
    """A pretrained embedding of texts, with no weights to train."""

    def forward(self, texts: list[str]) -> torch.Tensor:
        return torch.as_tensor(pretrained().embed(texts, norm=True))


def replicate(folder: str, method: str, seed: int) -> list[Record]:
    """Score one method on real requests, whose politeness confounds a simulated treatment."""
    table = pd.read_csv(Path(folder, "surrogates/politeness.csv")).dropna(subset=["Text", "Prediction_human"])
    random = np.random.default_rng(seed)
    size = len(table)
    polite = 2 * table["Prediction_human"].to_numpy() - 1
    t = (random.random(size) < expit(polite)).astype(int)
    y = EFFECT * t + polite + random.standard_normal(size)
    data = pd.DataFrame({"y": np.where(random.permutation(size) < N_LABELED, y, np.nan), "t": t})
    if method == "Deep":
        deep = Deep({"text": Frozen})
        data = data.assign(text=table["Text"].to_numpy())
        fit = torchss.fit(data, "y", "t", propensity_model=deep, outcome_model=deep, seed=seed)
        return score(fit.estimate(torchss.ATE()), EFFECT)
    words = CountVectorizer(max_features=N_WORDS, binary=True).fit_transform(table["Text"]).toarray()
    data = data.join(pd.DataFrame(words).add_prefix("word"))
    if method == "default":
        return score(torchss.fit(data, "y", "t", seed=seed).estimate(torchss.ATE()), EFFECT)
    return [peer_record(method, data, EFFECT, seed)]


def main(
    folder: str,
    methods: tuple[str, ...] = ("Deep", "default", "IRM/lasso"),
    replications: int = 50,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/text.jsonl",
) -> None:
    """Deep gets a frozen pretrained encoder. The default networks and the DoubleML peers get a bag of words."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [{"folder": folder, "method": method, "seed": seed} for seed in seeds for method in methods]
    show("Text", error_table(run(replicate, tasks, out, n_jobs), ["method"]))


if __name__ == "__main__":
    auto_cli(main)
