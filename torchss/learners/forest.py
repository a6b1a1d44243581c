"""`Forest`, the random forests (Breiman, 2001) of the paper's data analysis.

They are scikit-learn's forests with fixed settings. As an outcome model, a forest gives conditional means only.
"""

import math
from dataclasses import dataclass

from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from torchss.errors import require_integer
from torchss.learners.per_fold import PerFold
from torchss.learners.protocol import Predictor, TrainingSet
from torchss.learners.scikit.learner import Scikit

_LEAF_ROWS = 5  # Breiman's default for regression


@dataclass(frozen=True)
class Forest(PerFold):
    """Random forests as in the paper's data analysis, with ⌈√p⌉ candidate covariates at each split.

    Leaves hold at least five rows for regression and one for classification, the usual defaults of
    Breiman's forests. A forest models a mean, so each estimand that is not linear in y grows new forests, and
    ``Fit.predict`` cannot give quantiles from it.

    Args:
        n_trees: Trees per forest.

    Example:
        >>> Forest().n_trees
        500
    """

    n_trees: int = 500

    def __post_init__(self) -> None:
        require_integer("n_trees", self.n_trees, 1)

    def fit(self, rows: TrainingSet) -> Predictor:
        candidates = math.ceil(math.sqrt(rows.inputs.x.shape[1]))
        if rows.has_classes:
            return Scikit(RandomForestClassifier(self.n_trees, max_features=candidates)).fit(rows)
        forest = RandomForestRegressor(self.n_trees, max_features=candidates, min_samples_leaf=_LEAF_ROWS)
        return Scikit(forest).fit(rows)
