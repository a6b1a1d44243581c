"""The unlabeled rows, made to look like labeled ones: each has a fold, and a chance of having had a label."""

from collections.abc import Iterator

import numpy as np

from torchss.data.study import Study
from torchss.data.unlabeled import MemoryShard
from torchss.errors import InputError
from torchss.inference.blocks import PILOT_ROWS, Block, Split
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import NO_FOLD, spare_folds
from torchss.nuisance.propensity import LearnedPropensity
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime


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
    if isinstance(fit.propensity_model, LearnedPropensity) and fit.propensity_model.spare_seed is not None:
        seed = fit.propensity_model.spare_seed  # the folds that the propensity held out
    shards = unlabeled.shards or [MemoryShard(unlabeled.sample)]
    for shard in [MemoryShard(unlabeled.sample[:PILOT_ROWS])] if sample_only else shards:
        for block in (block for chunk in shard.chunks() for block in split.nuisances.blocks(chunk)):
            spare = as_tensor(spare_folds(block.rows, fit.n_folds, seed), block.fold.device)
            block.fold = block.fold.where(block.fold != NO_FOLD, spare)
            yield block


def chances_so_far(study: Study, block: Block, runtime: Runtime) -> np.ndarray:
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
