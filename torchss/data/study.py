"""The study: the checked and encoded data of one fit.

Everything after ingestion reads the data through a `Study`. Its labeled rows are in memory, and its unlabeled
rows may stay on disk.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from torchss.data.censoring import Censoring
from torchss.data.covariates import Covariate, one_by_one
from torchss.data.index import RowIndex
from torchss.data.roles import Roles
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.data.unlabeled.shards import Unlabeled
from torchss.errors import Finding

FEWEST_LABELS_PER_ARM = 10  # with fewer, the folds have next to nothing to train on


@dataclass(frozen=True)
class Study:
    """The rows of a fit, with the roles, arms and schema that say what they mean."""

    roles: Roles
    arms: list[Hashable]  # the control first; [None] without a treatment
    schema: Schema
    labeled: Rows
    unlabeled: Unlabeled
    n_clusters: int
    notes: list[str]  # sentences about the files
    findings: list[Finding]  # warnings and notes about the data
    outcome_values: list[Hashable] | None = None  # those read as 0 and 1, if the outcome is a named event
    index: RowIndex | None = None  # None if the rows are only numbered
    variable_labels: dict[str, str] = field(default_factory=dict)  # by column, as the files describe them
    censoring: Censoring | None = None  # None unless the outcome is a censored time
    status_values: list[Hashable] | None = None  # each labeled row's status, as the user wrote it

    @property
    def covariates(self) -> list[Covariate]:
        """Those in `Rows.x`, as estimands and checks name them: a vector is name[0], name[1] and so on."""
        return one_by_one(self.schema.covariates)

    @property
    def event(self) -> Hashable:
        """The status that is the event, or the outcome's value that counts as 1. None for an outcome in numbers."""
        if self.censoring is not None:
            return self.censoring.event
        return self.outcome_values[1] if self.outcome_values else None

    @property
    def positions(self) -> np.ndarray:
        """The labeled rows' positions in the user's table, from 0."""
        return self.labeled.position

    @property
    def label_is_treatment(self) -> bool:
        """Whether the labeled rows are those with a treatment, which no unlabeled row then has."""
        return self.roles.expensive == "treatment"

    @property
    def unlabeled_have_outcomes(self) -> bool:
        """Whether there are unlabeled rows with an outcome. Either all of them have one, or none has."""
        return self.label_is_treatment and bool(np.isfinite(self.unlabeled.sample.y[:1]).any())

    @property
    def label_columns(self) -> dict[str, str]:
        """By role, the columns that only the labeled rows have, and so those that a review must yield."""
        is_shared = self.unlabeled_have_outcomes or self.unlabeled.n_with_treatment > 0
        columns = self.roles.reviewable
        if is_shared or not self.unlabeled.n_rows:
            return {role: name for role, name in columns.items() if role in (self.roles.expensive, "status")}
        return columns

    @property
    def reads_unlabeled_treatments(self) -> bool:
        """Whether the unlabeled rows that have a treatment stand for those with a blank."""
        return self.unlabeled.nearly_all_have_treatment or self.uses_surrogates

    @property
    def uses_surrogates(self) -> bool:
        """Whether the score has a surrogate term. With no unlabeled rows that term is zero."""
        return bool(self.schema.surrogates) and self.unlabeled.n_rows > 0
