"""How an interval's width depends on the numbers of labeled and unlabeled rows."""

from dataclasses import dataclass

import numpy as np

from torchss.errors import InputError
from torchss.inference.joint import Joint


@dataclass(frozen=True)
class VarianceLaw:
    """variance = per_label / n + per_row / (n + N), for each component."""

    per_label: np.ndarray
    per_row: np.ndarray

    @staticmethod
    def of(joint: Joint, n_labeled: int, n_unlabeled: int) -> "VarianceLaw":
        if joint.bounds is not None:
            raise InputError(
                "The interval of a quantile at a point mass does not shrink smoothly, so it cannot be planned. "
                "Plan for CDF at that value."
            )
        per_label = joint.labeled_cov.diagonal() * n_labeled
        return VarianceLaw(
            per_label, (joint.cov.diagonal() - per_label / n_labeled) * (n_labeled + n_unlabeled)
        )

    def variance(self, n_labeled: int, n_unlabeled: int) -> np.ndarray:
        return (self.per_label / n_labeled + self.per_row / (n_labeled + n_unlabeled)).clip(min=0)

    def labels_for(self, variance: float, n_unlabeled: int) -> np.ndarray:
        """The larger root of the quadratic in n."""
        half = (self.per_label + self.per_row - variance * n_unlabeled) / (2 * variance)
        return np.ceil(half + np.sqrt(half**2 + self.per_label * n_unlabeled / variance)).astype(np.int64)
