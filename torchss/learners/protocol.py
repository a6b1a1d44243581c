"""The public learner protocol: `Learner`, what it is given and what it returns.

A learner is written for one training set. The library does the cross-fitting, by calling it for each fold and arm.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from torchss.data.inputs import Inputs

Role: TypeAlias = Literal["propensity", "labeling", "outcome", "psi"]
Predictor: TypeAlias = Callable[[Inputs], ArrayLike]


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The rows that one fold's model may learn from.

    Attributes:
        inputs: Their covariates.
        target: (rows, outputs) values whose conditional means are wanted.
        weight: (rows,) survey weights, near 1 on average.
        group: (rows,) integers. Rows of one group are dependent, so keep them on one side of an inner split.
        seed: For all the learner's randomness.
        role: ``"propensity"`` or ``"labeling"``, where the target has a 0/1 column for each class;
            ``"outcome"``, where it is one arm's outcome; or ``"psi"``, where it is functions of that outcome.
    """

    inputs: Inputs
    target: np.ndarray
    weight: np.ndarray
    group: np.ndarray
    seed: int
    role: Role

    @property
    def has_classes(self) -> bool:
        """Whether the target's columns indicate classes, so that their means are probabilities."""
        return self.role in ("propensity", "labeling")


@dataclass(frozen=True, eq=False)
class Distribution:
    """A model of the outcome's whole distribution: E[f(Y) | x] = Σⱼ probabilities(x)ⱼ f(nodesⱼ), for every f.

    Attributes:
        nodes: (J,) outcome values. Keep them inside the observed range, where every ψ is defined.
        probabilities: From inputs to (rows, J) weights that add up to 1 on each row.
        mean: From inputs to (rows,) conditional means, if those are known better than the nodes give them.
    """

    nodes: ArrayLike
    probabilities: Predictor
    mean: Predictor | None = None


class Learner(ABC):
    """A way to fit a propensity, an outcome model or both. Subclass it and write :meth:`fit`.

    Example:
        >>> class Average(Learner):
        ...     def fit(self, rows):
        ...         mean = rows.weight @ rows.target / rows.weight.sum()
        ...         return lambda inputs: mean + 0 * inputs.x[:, :1]
    """

    @property
    def raw_columns(self) -> Sequence[str]:
        """Covariates whose cells this learner reads as they are, from ``Inputs.raw``: images, text or paths."""
        return ()

    @abstractmethod
    def fit(self, rows: TrainingSet) -> Predictor | Distribution:
        """Return a function from inputs to the (rows, outputs) conditional means of the target.

        For the role ``"outcome"``, a :class:`Distribution` serves every estimand at once. A function is fitted
        again, with the role ``"psi"``, for each estimand that is not linear in the outcome.

        It is called once for each fold and arm, so keep what is learned in what you return, and not in `self`.
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
