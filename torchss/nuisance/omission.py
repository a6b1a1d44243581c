"""The short models of a sensitivity benchmark: the nuisance models again, without some covariates.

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


def refit_without(
    names: Sequence[str], study: Study, fits: Sequence[CrossFit], settings: Settings, runtime: Runtime
) -> tuple[Study, list[CrossFit]]:
    """The study with these covariates held constant, and its models on the same folds.

    The labeling probabilities are kept, since leaving a covariate out does not change who was labeled.
    """
    assert settings.propensity_learner is not None and settings.outcome_learner is not None
    constants = _Constants.of(study, names)
    labeled = constants.applied_to(study.labeled)
    roles = study.roles
    if settings.estimates_labeling:
        labeled = replace(labeled, known_labeling=np.mean([fit.labeling for fit in fits], axis=0))
        roles = replace(roles, labeling=settings.labeling)
    shards: list[Shard] = [_ReducedShard(shard, constants) for shard in study.unlabeled.shards]
    unlabeled = replace(study.unlabeled, sample=constants.applied_to(study.unlabeled.sample), shards=shards)
    reduced = replace(study, roles=roles, labeled=labeled, unlabeled=unlabeled)

    # Folds follow from the seed, the arms and the clusters, so they come out as before.
    learners = NuisanceLearners(settings.propensity_learner, settings.outcome_learner, labeling=None)
    refits = cross_fits(reduced, learners, settings, runtime)
    return reduced, [replace(new, labeling=old.labeling) for new, old in zip(refits, fits, strict=True)]


@dataclass(frozen=True)
class _Constants:
    """The values at which the omitted covariates are held."""

    columns: list[int]
    values: np.ndarray
    raw: dict[str, np.ndarray]  # one cell of each

    @staticmethod
    def of(study: Study, names: Sequence[str]) -> "_Constants":
        """A valid value of each, and zero where possible, which a linear model cannot tell from no column."""
        columns: list[int] = []
        values: list[float] = []
        for covariate in study.schema.covariates:
            if covariate.name not in names:
                continue
            x = study.labeled.x[:, covariate.columns]
            columns += covariate.columns
            if covariate.levels:
                values += list(x[0])
            else:
                values += list(np.clip(0, x.min(axis=0), x.max(axis=0)))
        keys = [entry.key for entry in study.schema.raw_fields if entry.name in names]
        return _Constants(columns, np.array(values), {key: study.labeled.raw[key][:1] for key in keys})

    def applied_to(self, rows: Rows) -> Rows:
        x = rows.x.copy()
        x[:, self.columns] = self.values
        raw = {key: cell.repeat(len(rows), axis=0) for key, cell in self.raw.items()}
        return replace(rows, x=x, raw=rows.raw | raw)


@dataclass(frozen=True)
class _ReducedShard:
    """A shard whose rows come with the omitted covariates held constant."""

    shard: Shard
    constants: _Constants

    def chunks(self) -> Iterator[Rows]:
        return map(self.constants.applied_to, self.shard.chunks())
