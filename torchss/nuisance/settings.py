"""The settings of a fit, as one object that goes from `fit` to the saved file.

Which column plays which part is recorded apart, in the study's `Roles`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torchss.errors import InputError, require_integer
from torchss.learners.stacked import StackedLearner

_OPTIONS = ("labeling", "n_folds", "n_repeats", "seed", "clip")


@dataclass(frozen=True)
class Settings:
    """How the nuisance models are trained, and what a reader needs to repeat that. `fit` defines each option."""

    # What was given, in words.
    data: str = ""
    unlabeled: str | None = None
    propensity_model: str = ""
    outcome_model: str = ""

    labeling: str = "random"
    n_folds: int = 5
    n_repeats: int = 1
    seed: int = 0
    clip: float = 0.01

    # Where and with what it ran, in words.
    accelerator: str = "cpu"
    trainer: str | None = None
    versions: str = ""
    labels: str | None = None

    # For later questions that train again. A saved fit keeps only those that it can store without pickle.
    propensity_learner: StackedLearner | None = None  # also None where the propensity is known
    outcome_learner: StackedLearner | None = None

    @staticmethod
    def from_arguments(arguments: Mapping[str, Any]) -> "Settings":
        """The options among `fit`'s arguments, given by name. The rest is filled in once the data are read."""
        return Settings(**{name: arguments[name] for name in _OPTIONS})

    def __post_init__(self) -> None:
        """Check the options, and turn NumPy's numbers into plain ones, which print and save alike."""
        for name, minimum in (("n_folds", 2), ("n_repeats", 1), ("seed", 0)):
            require_integer(name, getattr(self, name), minimum)
            object.__setattr__(self, name, int(getattr(self, name)))
        if not isinstance(self.clip, Real) or not 0 <= self.clip < 0.5:
            raise InputError(f"clip must be a number from 0 up to 0.5, such as 0.01, not {self.clip!r}.")
        object.__setattr__(self, "clip", float(self.clip))
        if not isinstance(self.labeling, str):
            raise InputError(
                "labeling must be 'random', 'estimate' or the name of a column of probabilities."
            )

    @property
    def labels_are_random(self) -> bool:
        return self.labeling == "random"

    @property
    def estimates_labeling(self) -> bool:
        return self.labeling == "estimate"
