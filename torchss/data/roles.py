"""Roles: which column is the outcome, the treatment, a covariate and so on.

The user names the columns, and `Roles.resolve` finds them in a table and refuses roles that conflict.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from torchss.errors import InputError
from torchss.io.table import Table, is_unnamed

MAX_COVARIATES = 5_000  # a wider table is refused before any of its rows are read
_SINGLE_ROLES = ("outcome", "status", "treatment", "cluster", "weights", "labeling", "folds", "key")
_LABEL_ROLES = ("outcome", "treatment")
_LABELING_MODES = ("random", "estimate")  # the values of `labeling` that name no column


@dataclass(frozen=True)
class Roles:
    """The names of the columns in each role. The fields are named after the arguments of `fit`."""

    outcome: str
    treatment: str | None = None
    covariates: Sequence[str] | None = None  # None stands for every column that has no other role
    categorical: Sequence[str] = ()
    cluster: str | None = None
    weights: str | None = None
    labeling: str | None = None  # the column of known probabilities of being labeled
    folds: str | None = None
    propensities: Sequence[str] = ()  # the columns of known propensities
    surrogates: Sequence[str] = ()
    exclude: Sequence[str] = ()
    key: str | None = None  # the column that joins a labels table to the data
    expensive: str = (
        "outcome"  # the role of the column that takes a review: a row is labeled if it has that one
    )
    status: str | None = None  # how follow-up ended, if the outcome is a censored time

    @property
    def label(self) -> str:
        """The expensive column."""
        return str(getattr(self, self.expensive))

    @property
    def reviewable(self) -> dict[str, str]:
        """By role, the columns that a review may yield, with the expensive one first."""
        columns = {self.expensive: self.label, "outcome": self.outcome}
        if self.status is not None:
            columns["status"] = self.status
        if self.treatment is not None:
            columns["treatment"] = self.treatment
        return columns

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], propensities: Sequence[str]) -> "Roles":
        """The roles among `fit`'s arguments, given by name. Other arguments are ignored.

        An argument that is absent or None takes its default. `propensities` are the columns that hold known
        propensities, which the caller finds in `propensity_model`.
        """
        given = {entry.name: arguments.get(entry.name) for entry in fields(cls)}
        given["propensities"] = propensities
        if isinstance(given["labeling"], str) and given["labeling"] in _LABELING_MODES:
            given["labeling"] = None
        outcome: Any = given.pop("outcome")  # it has no default, and `resolve` refuses None
        named: dict[str, Any] = {role: value for role, value in given.items() if value is not None}
        roles = cls(outcome, **named)
        if not isinstance(roles.expensive, str) or roles.expensive not in _LABEL_ROLES:
            raise InputError(
                f"expensive must be the word 'outcome' or 'treatment', not {roles.expensive!r}. It says which of "
                "those two columns only the labeled rows have."
            )
        if roles.expensive == "treatment" and roles.treatment is None:
            raise InputError("expensive='treatment' needs the treatment column. Name it (--treatment).")
        return roles

    def resolve(self, table: Table, labels: Table | None = None) -> "Roles":
        """The same roles under the table's own spellings, with the default covariates filled in.

        With a `labels` table, the expensive column is there. The other of the outcome and the treatment may be,
        and so may the labeling and folds. No rows are read.
        """
        singles = self._single_columns(table, labels)
        propensities = [table.require(name, "propensity") for name in self.propensities]
        surrogates = [table.require(name, "surrogate") for name in as_names(self.surrogates)]

        if self.covariates is None:
            taken = {*singles.values(), *propensities, *surrogates}
            covariates = [name for name in table.columns if name not in taken and not is_unnamed(name)]
            table.notes += [
                f"{name} is not used as a covariate." for name in filter(is_unnamed, table.columns)
            ]
        else:
            covariates = [table.require(name, "covariate") for name in as_names(self.covariates)]
        exclude = [table.require(name, "excluded") for name in as_names(self.exclude)]
        covariates = [name for name in covariates if name not in exclude]
        if both := [name for name in surrogates if name in exclude]:
            raise InputError(
                f"{both[0]!r} is both a surrogate and excluded. Remove it from one of the lists."
            )
        _check_covariates(covariates, singles)
        _check_surrogates(surrogates, covariates, singles)
        categorical = [table.require(name, "categorical") for name in as_names(self.categorical)]
        return replace(
            self,
            covariates=covariates,
            categorical=categorical,
            propensities=propensities,
            surrogates=surrogates,
            exclude=exclude,
            **singles,
        )

    def _single_columns(self, table: Table, labels: Table | None) -> dict[str, Any]:
        """For each role that is one column and was given, that column as its table spells it."""
        singles = {}
        for role in _SINGLE_ROLES:
            name = getattr(self, role)
            if not isinstance(name, Hashable):
                raise InputError(f"{role} must be the name of one column, not a {type(name).__name__}.")
            if name is None and role != "outcome":
                continue
            if labels is not None and role in (self.expensive, "key"):
                labels.require(name, role)
            in_labels = None
            if labels is not None and role in (*_LABEL_ROLES, "status", "labeling", "folds"):
                in_labels = labels.find(name)
            if in_labels:
                singles[role] = table.find(name) or in_labels
            else:
                singles[role] = table.require(name, role)
        for role in ("outcome", self.expensive):
            if singles[role] == singles.get("key"):
                raise InputError(f"{getattr(self, role)!r} is both the key and the {role}. Name two columns.")
        if singles["outcome"] == singles.get("treatment"):
            raise InputError(f"{self.outcome!r} is both the outcome and the treatment. Name two columns.")
        for role, name in singles.items():
            if role != "status" and name == singles.get("status"):
                raise InputError(f"{name!r} is both the status and the {role}. Name two columns.")
        return singles


def as_names(names: str | Sequence[str]) -> list[str]:
    """A list of names, from one name or several."""
    return [names] if isinstance(names, str) else list(names)


def _check_covariates(covariates: list[str], singles: dict[str, str]) -> None:
    """Refuse covariates that include the outcome, its status or the treatment, repeat, or are too many."""
    for role in ("outcome", "status", "treatment"):
        if singles.get(role) in covariates:
            raise InputError(f"The {role} {singles[role]!r} is among the covariates. Remove it from them.")
    for name, count in Counter(covariates).items():
        if count > 1:
            raise InputError(f"Duplicate covariate {name!r}. List it once.")
    if len(covariates) > MAX_COVARIATES:
        raise InputError(
            f"{len(covariates):,} covariates exceed the limit of {MAX_COVARIATES:,} columns. "
            "Choose fewer with covariates=[...], or reduce them first, for example to principal components."
        )


def _check_surrogates(surrogates: list[str], covariates: list[str], singles: dict[str, str]) -> None:
    """Refuse surrogates that repeat, or that are also covariates, the outcome or the treatment."""
    for name, count in Counter(surrogates).items():
        if name in covariates:
            raise InputError(
                f"{name!r} is both a surrogate and a covariate. Adjusting for what the treatment affects hides the "
                "effect: if it was measured after the treatment, remove it from the covariates."
            )
        for role in ("outcome", "treatment"):
            if singles.get(role) == name:
                raise InputError(f"The {role} {name!r} is among the surrogates. Remove it from them.")
        if count > 1:
            raise InputError(f"Duplicate surrogate {name!r}. List it once.")
