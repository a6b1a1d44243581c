"""The record of how a fit was made."""

from dataclasses import dataclass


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
