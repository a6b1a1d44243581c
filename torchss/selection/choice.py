"""The next wave of labels, and the intervals to expect from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.optimize import brentq

from torchss.data.study import Study
from torchss.data.unlabeled.shards import MemoryShard
from torchss.errors import InputError
from torchss.inference.blocks import PILOT_ROWS, Block, Split, propensity_overfits
from torchss.inference.score.target import Target
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import NO_FOLD, random_folds
from torchss.nuisance.propensity import LearnedPropensity
from torchss.results.estimates import Estimates
from torchss.results.intervals import critical_value
from torchss.results.planning import VarianceLaw
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime
from torchss.selection.importance import Importance
from torchss.selection.stand_in import FallbackPropensity

# MERGED: The unlabeled rows, made to look like labeled ones: each has a fold, and a chance of having had a label.


def refuse_impossible_choice(study: Study, fit: CrossFit, estimated: bool, n: int) -> None:
    n_rows = study.unlabeled.n_rows
    if not n_rows:
        raise InputError(
            "This fit has no unlabeled rows to choose from. Fit again with the rows that lack an outcome."
        )
    if n > n_rows:
        raise InputError(f"n={n:,} exceeds the {n_rows:,} unlabeled rows. Ask for at most that many.")
    if estimated and fit.labeling_model is None:
        raise InputError(
            "This fit was saved in format version 1, which did not keep the model of the chance of being "
            "labeled. Fit again, then choose."
        )
    if fit.labeling_model and fit.labeling_model.uses_treatment and not study.unlabeled.all_have_treatment:
        raise InputError(
            "The estimated chance of being labeled depends on the treatment, which some unlabeled rows lack. "
            "Fill it in, or leave it out of all unlabeled rows, and fit again."
        )


def unlabeled_blocks(split: Split, seed: int, sample_only: bool = False) -> Iterator[Block]:
    """Every unlabeled row, or a bounded sample, with its cluster's fold or else a random one."""
    unlabeled, fit = split.study.unlabeled, split.nuisances.fit
    if (
        isinstance(fit.propensity_model, LearnedPropensity)
        and fit.propensity_model.unlabeled_fold_seed is not None
    ):
        seed = fit.propensity_model.unlabeled_fold_seed  # the folds that the propensity held out
    shards = unlabeled.shards or [MemoryShard(unlabeled.sample)]
    for shard in [MemoryShard(unlabeled.sample[:PILOT_ROWS])] if sample_only else shards:
        for block in (block for chunk in shard.chunks() for block in split.nuisances.blocks(chunk)):
            spare = as_tensor(random_folds(block.rows, fit.n_folds, seed), block.fold.device)
            block.fold = block.fold.where(block.fold != NO_FOLD, spare)
            yield block


def probabilities_so_far(study: Study, block: Block, runtime: Runtime) -> np.ndarray:
    """ρ₀."""
    rows, model = block.rows, block.nuisances.fit.labeling_model
    if model is not None:
        if block.is_labeled:
            return block.labeling.cpu().numpy()
        return model.predict(study, rows, block.fold.cpu().numpy(), runtime)
    if study.roles.labeling is None:
        return np.full(len(rows), len(study.labeled) / (len(study.labeled) + study.unlabeled.n_rows))
    if (blank := np.isnan(rows.known_labeling)).any():
        raise InputError(
            f"Choosing needs every row's chance so far, and {study.roles.labeling!r} is missing on unlabeled "
            f"rows, such as data row {rows.position[blank].min() + 1:,}. Fill it in for all rows, from the last "
            "plan (torchss choose --all-rows), and fit again."
        )
    return rows.known_labeling


# MERGED: From each row's importance to its chance of being drawn, and the draw.


_FLOOR = 0.1  # of a random draw's chance, which every row keeps: other estimands need those rows too
_CERTAIN = 1 - 1e-9  # rounding in a running sum could hit a row with a larger chance twice
_LOG_RANGE = 60.0  # of the search for the scale, wider than any ratio of two importances


def draw_probabilities(importance: np.ndarray, so_far: np.ndarray, is_open: np.ndarray, n: int) -> np.ndarray:
    """q for every row, adding up to n over the open ones, such that ρ₀ + (1 − ρ₀) q follows the importance."""
    if n == is_open.sum():
        return np.ones(len(importance))
    floor, room = _FLOOR * n / is_open.sum(), np.maximum(1 - so_far, 1e-12)
    importance = np.maximum(importance / (importance.max() or 1), 1e-12)

    def probabilities(log_scale: float) -> np.ndarray:
        return ((np.exp(log_scale) * importance - so_far) / room).clip(floor, 1)

    return probabilities(
        brentq(lambda at: probabilities(at)[is_open].sum() - n, -_LOG_RANGE, _LOG_RANGE, maxiter=500)
    )


def systematic_sample(probability: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Exactly n indices, each with its chance: evenly spaced points on the chances, laid out in a random order."""
    certain, others = (
        np.flatnonzero(probability >= _CERTAIN),
        random.permutation(np.flatnonzero(probability < _CERTAIN)),
    )
    left = n - len(certain)
    if not left:
        return certain
    ends = probability[others].cumsum()
    points = (random.random() + np.arange(left)) * ends[-1] / left
    return np.r_[certain, others[np.searchsorted(ends, points).clip(max=len(others) - 1)]]


# MERGED: The next wave of labels, and the intervals to expect from it.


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
    influence = derived.source.components.labeled_influence @ derived.gradient.T
    judge = Importance(split, targets, influence, model_seed)
    blocks: Iterable[Block] = chain(split.labeled, unlabeled_blocks(split, fold_seed))
    sample = list(unlabeled_blocks(split, fold_seed, sample_only=True))
    if propensity_overfits(split, sample):
        blocks = map(FallbackPropensity(split, sample, model_seed), blocks)
    pieces = [
        (block.rows.position, probabilities_so_far(study, block, runtime), judge(block)) for block in blocks
    ]
    position, so_far, importance = map(np.concatenate, zip(*pieces, strict=True))
    is_open = np.arange(len(position)) >= len(study.labeled)
    probability = draw_probabilities(importance, so_far, is_open, n)
    overall = (so_far + (1 - so_far) * probability).clip(max=1)

    # Rows that the fit removed as copies or for a weight of zero keep their place. No fit reads
    # their chance, so it is the mean.
    size = len(position) + _n_copies(study) + len(study.schema.weightless)
    chosen, labeling = np.zeros(size, dtype=bool), np.full(size, overall.mean())
    order = np.flatnonzero(is_open)[np.argsort(position[is_open])]  # the same draw, streamed or not
    chosen[position[order[systematic_sample(probability[order], n, random)]]] = True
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
