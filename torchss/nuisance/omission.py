"""The nuisance models again, on the same folds, without some covariates.

Their columns are held constant, not removed, so a learner that picks columns by name or place still finds the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.data.unlabeled.shards import Shard
from torchss.nuisance.crossfit import CrossFit, NuisanceLearners, cross_fits
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime


@dataclass(frozen=True)
class _Constants:
    columns: list[int]
    values: np.ndarray
    raw: dict[str, np.ndarray]  # one cell of each

    @staticmethod
    def of(study: Study, names: Sequence[str]) -> "_Constants":
        """A valid value of each, and zero where possible, which a linear model cannot tell from no column."""
        labeled, columns, values = study.labeled, list[int](), list[float]()
        for covariate in (entry for entry in study.schema.covariates if entry.name in names):
            x = labeled.x[:, covariate.columns]
            columns += covariate.columns
            values += list(x[0] if covariate.levels else np.clip(0, x.min(axis=0), x.max(axis=0)))
        keys = [entry.key for entry in study.schema.raw_fields if entry.name in names]
        return _Constants(columns, np.array(values), {key: labeled.raw[key][:1] for key in keys})

    def __call__(self, rows: Rows) -> Rows:
        x = rows.x.copy()
        x[:, self.columns] = self.values
        raw = {key: cell.repeat(len(rows), axis=0) for key, cell in self.raw.items()}
        return replace(rows, x=x, raw=rows.raw | raw)


@dataclass(frozen=True)
class _ReducedShard:
    shard: Shard
    constants: _Constants

    def chunks(self) -> Iterator[Rows]:
        return map(self.constants, self.shard.chunks())


def refit_without(
    names: Sequence[str], study: Study, fits: Sequence[CrossFit], settings: Settings, runtime: Runtime
) -> tuple[Study, list[CrossFit]]:
    """The chances of a label are kept, since leaving a covariate out does not change who was labeled."""
    assert settings.propensity_learner is not None and settings.outcome_learner is not None
    constants, unlabeled = _Constants.of(study, names), study.unlabeled
    shards: list[Shard] = [_ReducedShard(shard, constants) for shard in unlabeled.shards]
    labeled, roles = constants(study.labeled), study.roles
    if settings.labeling == "estimate":
        labeled = replace(labeled, known_labeling=np.mean([fit.labeling for fit in fits], axis=0))
        roles = replace(roles, labeling=settings.labeling)
    unlabeled = replace(unlabeled, sample=constants(unlabeled.sample), shards=shards)
    reduced = replace(study, roles=roles, labeled=labeled, unlabeled=unlabeled)
    learners = NuisanceLearners(settings.propensity_learner, settings.outcome_learner, None)
    # Folds follow from the seed, the arms and the clusters, so they come out as before.
    refits = cross_fits(reduced, learners, fits[0].n_folds, len(fits), settings.clip, settings.seed, runtime)
    return reduced, [replace(new, labeling=old.labeling) for new, old in zip(refits, fits, strict=True)]
