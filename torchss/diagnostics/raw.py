"""Columns that only some learners can read, and the learned scores that stand for them in the checks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from torchss.data.study import Study
from torchss.errors import Finding, doubt, fact

_LEAST_CHANCE = 1e-6  # keeps log odds finite


def unread_columns(study: Study, readers: Mapping[str, Sequence[str]]) -> Iterator[Finding]:
    """`readers` has the raw columns of each model that is learned."""
    read = {
        model: {entry.name for entry in study.schema.raw_only if entry.key in keys}
        for model, keys in readers.items()
    }
    for model in ("propensity", "labeling"):
        if model in read and (missed := read["outcome"] - read[model]):
            yield doubt("raw_unread", columns=sorted(missed), model=model)
    if missed := set().union(*read.values()) - read["outcome"]:
        yield fact("raw_unread_by_outcome", columns=sorted(missed))


def learned_scores(study: Study, propensity: np.ndarray | None, means: np.ndarray) -> dict[str, np.ndarray]:
    """By name, from (rows, arms) predictions: each treated arm's log odds against the control, and the outcomes."""
    scores = {}
    if propensity is not None:
        logs = np.log(propensity.clip(_LEAST_CHANCE, 1))
        for index, arm in enumerate(study.arms[1:], start=1):
            scores[f"propensity log odds[{arm}]"] = logs[:, index] - logs[:, 0]
    for arm, mean in zip(study.arms, means.T, strict=True):
        scores["predicted outcome" if arm is None else f"predicted outcome[{arm}]"] = mean
    return scores
