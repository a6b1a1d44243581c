"""Find the user's covariates in the model matrix, for estimands that involve them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.encoding import Covariate, feature_names
from torchss.data.table import Table
from torchss.errors import InputError


@dataclass(frozen=True)
class Columns:
    covariates: list[Covariate]
    x: np.ndarray  # the labeled rows
    unlabeled_x: np.ndarray  # a sample

    def covariate(self, name: str) -> Covariate:
        names = [covariate.name for covariate in self.covariates]
        return self.covariates[
            names.index(Table("the fit's covariates", names, []).require(name, "estimand's"))
        ]

    def complete(self, name: str) -> Covariate:
        """A covariate that defines an estimand, where an imputed value would change the question."""
        covariate = self.covariate(name)
        if covariate.n_missing:
            raise InputError(
                f"Column {name!r} is missing in {covariate.n_missing} rows, so an estimand cannot be defined "
                "by it. Fill those values in before the fit, or choose another column."
            )
        return covariate

    def numeric(self, names: Sequence[str]) -> list[int]:
        """One model-matrix column for each name: a number, or an indicator written as 'region=north'."""
        features, index = feature_names(self.covariates), []
        for name in names:
            if name in features and name not in [covariate.name for covariate in self.covariates]:
                index.append(features.index(name))
                continue
            covariate = self.complete(name)
            if covariate.levels is not None:
                raise InputError(
                    f"Column {name!r} holds categories, and psi takes numbers. "
                    f"Name its indicators instead: {covariate.features[:10]}."
                )
            index.append(covariate.start)
        return index
