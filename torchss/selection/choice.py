"""The next wave of labels: an unequal-probability sample of the unlabeled rows, and the widths to expect of it.

A row that had probability ρ₀ of a label so far, and has q in this draw, ends with ρ = ρ₀ + (1 − ρ₀) q. The draw makes
ρ follow the row's importance as nearly as it can.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.optimize import brentq

from torchss.data.study import Study
from torchss.data.unlabeled.shards import MemoryShard, Shard
from torchss.errors import InputError
from torchss.inference.blocks import PILOT_ROWS, Block, Split, propensity_overfits
from torchss.inference.score.target import Target
from torchss.inference.variance.influence import Solved
from torchss.nuisance.auxiliary import FallbackPropensity
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import NO_FOLD, random_folds
from torchss.nuisance.settings import Settings
from torchss.results.estimates import Estimates
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime
from torchss.selection.forecast import Cohort, Forecast
from torchss.selection.importance import Importance, TreatmentImportance, Worth

_FLOOR = 0.1  # of a random draw's probability, which every row keeps: other estimands need those rows too
_RANDOM_SHARES = (0.25, 0.5, 0.75, 1.0)  # of a mixed draw; the forecast is too rough for a finer search
_CERTAIN = 1 - 1e-9  # rounding in a running sum could hit a row with a larger probability twice
_LOG_RANGE = 60.0  # of the search for the scale, wider than any ratio of two importances
_SEARCH_STEPS = 500  # Brent's method needs far fewer, even across that range
_TINY = 1e-12  # keeps ratios finite


@dataclass(frozen=True)
class LabelChoice:
    """Which rows to label next, and what to expect of them."""

    chosen: np.ndarray  # (rows,) by position
    labeling: np.ndarray  # (rows,) ρ
    before: np.ndarray  # (rows,) ρ₀
    expected_width: np.ndarray  # (components,) at 95%
    random_width: np.ndarray  # the same, with as many labels drawn at random
    all_labeled_width: np.ndarray  # the same, with every row labeled


def refuse_impossible_choice(study: Study, fit: CrossFit, settings: Settings, n: int) -> None:
    """Raise unless n rows can be drawn, and every row's probability so far is known."""
    n_rows = study.unlabeled.n_rows
    if not n_rows:
        label = "a treatment" if study.label_is_treatment else "an outcome"
        raise InputError(
            f"This fit has no unlabeled rows to choose from. Fit again with the rows that lack {label}."
        )
    if n > n_rows:
        raise InputError(f"n={n:,} exceeds the {n_rows:,} unlabeled rows. Ask for at most that many.")
    labeling = fit.models["labeling"]
    if settings.estimates_labeling and labeling.is_known:
        raise InputError(
            "This fit was saved in format version 1, which did not keep the model of the probability of being "
            "labeled. Fit again, then choose."
        )
    if labeling.uses_treatment and not study.unlabeled.all_have_treatment:
        raise InputError(
            "The estimated probability of being labeled depends on the treatment, which some unlabeled rows "
            "lack. Fill it in, or leave it out of all unlabeled rows, and fit again."
        )


def choose_rows(
    split: Split, solved: Solved, estimates: Estimates, n: int, seed: int, runtime: Runtime
) -> LabelChoice:
    """Draw n unlabeled rows for the sake of these estimates."""
    study = split.study
    targets = [score.target for score in solved.system.scores]
    # A stream of its own: the user may have drawn the labeled rows with the same seed.
    random = np.random.default_rng([seed, 2, len(study.labeled)])
    model_seed, fold_seed = random.integers(2**31 - 1, size=2).tolist()

    derived = estimates.derived
    influence = derived.source.components.labeled_influence @ derived.gradient.T
    judge: Importance | TreatmentImportance
    if split.nuisances.outcome_is_everywhere:
        judge = TreatmentImportance(solved, derived.gradient, influence)
    else:
        judge = Importance(split, targets, influence, model_seed)
    pieces = [
        (
            block.rows.position,
            _probability_so_far(study, block, runtime),
            block.weight.cpu().numpy(),
            _is_extrapolated(block, targets),
            judge.by_arm(block),
        )
        for block in _all_blocks(split, fold_seed, model_seed)
    ]
    *columns, worths = zip(*pieces, strict=True)
    position, so_far, survey_weight, is_extrapolated = map(np.concatenate, columns)
    cohort = Cohort(Worth.joined(worths), so_far, survey_weight, is_extrapolated)
    is_open = np.arange(len(position)) >= len(study.labeled)
    pilot = Worth.joined([judge.in_own_arm(block) for block in split.labeled])
    forecast = Forecast(estimates, pilot, cohort)
    at_random = np.full(len(position), n / is_open.sum())
    aimed = draw_probabilities(cohort.worth.importance, so_far, is_open, n)
    probability = no_worse_than_random(aimed, at_random, forecast.width)
    overall = (so_far + (1 - so_far) * probability).clip(max=1)

    # Drawing in order of position gives the same rows whether or not they were streamed.
    candidates = np.flatnonzero(is_open)[np.argsort(position[is_open])]
    drawn = candidates[systematic_sample(probability[candidates], n, random)]

    # Rows that the fit removed, as copies or for a weight of zero, keep their place. No fit reads their
    # probability, so it is the mean.
    n_rows = len(position) + _n_copies(study) + len(study.schema.weightless)
    chosen = np.zeros(n_rows, dtype=bool)
    chosen[position[drawn]] = True
    labeling = np.full(n_rows, overall.mean())
    labeling[position] = overall
    before = np.full(n_rows, so_far.mean())
    before[position] = so_far

    return LabelChoice(
        chosen,
        labeling,
        before,
        expected_width=forecast.width(probability),
        random_width=forecast.width(at_random),
        all_labeled_width=forecast.width(np.ones(len(position))),
    )


def draw_probabilities(importance: np.ndarray, so_far: np.ndarray, is_open: np.ndarray, n: int) -> np.ndarray:
    """q = (c · importance − ρ₀) / (1 − ρ₀) within its bounds, with c such that q adds up to n over the open rows."""
    if n == is_open.sum():
        return np.ones(len(importance))
    floor = _FLOOR * n / is_open.sum()
    room = np.maximum(1 - so_far, _TINY)
    importance = np.maximum(importance / (importance.max() or 1), _TINY)

    def probabilities(log_scale: float) -> np.ndarray:
        return ((np.exp(log_scale) * importance - so_far) / room).clip(floor, 1)

    def excess(log_scale: float) -> float:
        return probabilities(log_scale)[is_open].sum() - n

    return probabilities(brentq(excess, -_LOG_RANGE, _LOG_RANGE, maxiter=_SEARCH_STEPS))


def no_worse_than_random(
    aimed: np.ndarray, at_random: np.ndarray, width: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The aimed probabilities, or if they are forecast to lose to random ones, the best mixture of the two.

    Neyman's allocation minimizes the variance. But an interval for rare errors also allows for one that was not seen,
    at the largest weight of a label, and a row that is almost never drawn has a large weight.
    """
    random_width = width(at_random)
    is_forecast = np.isfinite(random_width) & (random_width > 0)

    def loss(probability: np.ndarray) -> float:
        return float(np.log(width(probability)[is_forecast] / random_width[is_forecast]).sum())

    if not loss(aimed) > 0:
        return aimed
    return min((aimed + share * (at_random - aimed) for share in _RANDOM_SHARES), key=loss)


def systematic_sample(probability: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Exactly n indices, each with its probability, by randomized systematic sampling (Madow, 1949).

    The probabilities are laid end to end in a random order, and evenly spaced points pick the rows.
    """
    certain = np.flatnonzero(probability >= _CERTAIN)
    others = random.permutation(np.flatnonzero(probability < _CERTAIN))
    n_left = n - len(certain)
    if not n_left:
        return certain
    ends = probability[others].cumsum()
    points = (random.random() + np.arange(n_left)) * ends[-1] / n_left
    hit = np.searchsorted(ends, points).clip(max=len(others) - 1)
    return np.r_[certain, others[hit]]


def _all_blocks(split: Split, fold_seed: int, model_seed: int) -> Iterable[Block]:
    """Labeled rows, then unlabeled ones, with propensities that follow the same rule on both."""
    unlabeled = split.study.unlabeled
    shards = unlabeled.shards or [MemoryShard(unlabeled.sample)]
    blocks = chain(split.labeled, _blocks_in_folds(split, shards, fold_seed))
    sample = list(_blocks_in_folds(split, [MemoryShard(unlabeled.sample[:PILOT_ROWS])], fold_seed))
    if not propensity_overfits(split, sample):
        return blocks
    training = [*split.labeled, *sample]
    fallback = FallbackPropensity(
        x=np.vstack([block.rows.x for block in training]),
        arm=np.concatenate([block.rows.arm for block in training]),
        fold=np.concatenate([block.fold.cpu().numpy() for block in training]),
        fit=split.nuisances.fit,
        seed=model_seed,
    )
    return (_with_propensity(block, fallback) for block in blocks)


def _blocks_in_folds(split: Split, shards: Sequence[Shard], seed: int) -> Iterator[Block]:
    """Unlabeled rows, made to look like labeled ones: each has its cluster's fold, or else a random one."""
    fit = split.nuisances.fit
    propensity_seed = fit.models["propensity"].unlabeled_fold_seed
    if propensity_seed is not None:
        seed = propensity_seed  # the folds that the propensity held out
    for shard in shards:
        for chunk in shard.chunks():
            for block in split.nuisances.blocks(chunk):
                random_fold = as_tensor(random_folds(block.rows, fit.n_folds, seed), block.fold.device)
                block.fold = block.fold.where(block.fold != NO_FOLD, random_fold)
                yield block


def _with_propensity(block: Block, fallback: FallbackPropensity) -> Block:
    probability = fallback.predict(block.rows.x, block.fold.cpu().numpy())
    changed = copy.copy(block)
    changed.propensity = as_tensor(probability.clip(block.nuisances.fit.weight_floor, 1), block.fold.device)
    return changed


def _probability_so_far(study: Study, block: Block, runtime: Runtime) -> np.ndarray:
    """(rows,) ρ₀."""
    model = block.nuisances.fit.models["labeling"]
    if block.is_labeled and not model.is_known:
        return block.labeling.cpu().numpy()  # as the fit used it
    return model.predict(study, block.rows, block.fold.cpu().numpy(), runtime)


def _n_copies(study: Study) -> int:
    return sum(finding.values["rows"] for finding in study.findings if finding.code == "copies_removed")


def _is_extrapolated(block: Block, targets: Sequence[Target]) -> np.ndarray:
    """(rows, arms) whether a target divides by the row's propensity for the arm, and that was clipped."""
    floor = block.nuisances.fit.weight_floor
    is_clipped = block.propensity.cpu().numpy() <= floor
    is_extrapolated = np.zeros_like(is_clipped)
    for target in targets:
        if target.among != target.arm and target.tilt is None and len(floor) > 1:
            is_in_population = target.expected_membership(block).cpu().numpy() > 0
            is_extrapolated[:, target.arm] |= is_clipped[:, target.arm] & is_in_population
    return is_extrapolated
