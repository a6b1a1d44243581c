"""The record of how a fit was made."""

from dataclasses import dataclass

from torchss.learners.stacked import StackedLearner


@dataclass(frozen=True)
class Settings:
    """The arguments of a fit that neither the study nor the models record."""

    data: str
    unlabeled: str | None
    propensity_model: str
    outcome_model: str
    labeling: str
    seed: int
    clip: float
    accelerator: str
    trainer: str | None
    versions: str
    labels: str | None = None
    # For later questions that train again. A saved fit keeps only those that it can store without pickle.
    propensity_learner: StackedLearner | None = None  # also None where the propensity is known
    outcome_learner: StackedLearner | None = None
