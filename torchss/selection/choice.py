"""The next wave of labels, and the intervals to expect from it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from torchss.data.study import Study
from torchss.inference.blocks import Block, Split
from torchss.inference.memorization import remembers_treatments
from torchss.inference.target import Target
from torchss.results.estimates import Estimates
from torchss.results.intervals import critical_value
from torchss.results.planning import VarianceLaw
from torchss.runtime.execution import Runtime
from torchss.selection.candidates import chances_so_far, unlabeled_blocks
from torchss.selection.importance import Importance
from torchss.selection.sampling import draw_chances, systematic_sample
from torchss.selection.stand_in import StandIn


@dataclass(frozen=True)
class LabelChoice:
    chosen: np.ndarray  # (rows,) by position
    labeling: np.ndarray
    expected_width: np.ndarray  # (components,) at 95%
    random_width: np.ndarray


def choose_rows(
    split: Split, targets: Sequence[Target], estimates: Estimates, n: int, seed: int, runtime: Runtime
) -> LabelChoice:
    study, derived = split.study, estimates.derived
    # A stream of its own: the user may have drawn the labeled rows with the same seed.
    random = np.random.default_rng([seed, 2, len(study.labeled)])
    model_seed, fold_seed = random.integers(2**31 - 1, size=2).tolist()
    influence = derived.source.makeup.labeled_influence @ derived.gradient.T
    judge = Importance(split, targets, influence, model_seed)
    blocks: Iterable[Block] = chain(split.labeled, unlabeled_blocks(split, fold_seed))
    sample = list(unlabeled_blocks(split, fold_seed, sample_only=True))
    if remembers_treatments(split, sample):
        blocks = map(StandIn(split, sample, model_seed), blocks)
    pieces = [(block.rows.position, chances_so_far(study, block, runtime), judge(block)) for block in blocks]
    position, so_far, importance = map(np.concatenate, zip(*pieces, strict=True))
    is_open = np.arange(len(position)) >= len(study.labeled)
    chance = draw_chances(importance, so_far, is_open, n)
    overall = (so_far + (1 - so_far) * chance).clip(max=1)

    # Rows that the fit removed as copies or for a weight of zero keep their place. No fit reads
    # their chance, so it is the mean.
    size = len(position) + _n_copies(study) + len(study.schema.weightless)
    chosen, labeling = np.zeros(size, dtype=bool), np.full(size, overall.mean())
    order = np.flatnonzero(is_open)[np.argsort(position[is_open])]  # the same draw, streamed or not
    chosen[position[order[systematic_sample(chance[order], n, random)]]] = True
    labeling[position] = overall

    before = so_far[~is_open]
    at_random = before + (1 - before) * n / is_open.sum()
    widths = (_width(estimates, influence, before / after) for after in (overall[~is_open], at_random))
    return LabelChoice(chosen, labeling, *widths)


def _n_copies(study: Study) -> int:
    return sum(finding.values["rows"] for finding in study.findings if finding.code == "copies_removed")


def _width(estimates: Estimates, influence: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """A labeled row's share of the variance shrinks by ρ₀ / ρ. What labels do not reduce stays as it is."""
    sizes, squares = estimates.sizes, influence**2
    law, total = VarianceLaw.of(estimates.derived, sizes, None), squares.sum(axis=0)
    left = np.divide(shrinkage @ squares, total, out=np.ones_like(total), where=total > 0)
    variance = law.per_label * left / sizes.n_labeled + law.per_row / (sizes.n_labeled + sizes.n_unlabeled)
    width = (
        2 * estimates.intervals.multiplier(critical_value(0.95)) * np.sqrt(variance.clip(min=0) + law.floor)
    )
    return np.where(estimates.derived.inverted, np.nan, width)
