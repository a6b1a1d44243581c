"""The columns that an estimand can have as the x of its ψ(y, x, θ).

`Columns` finds the user's covariates in the model matrix, and checks a request for columns that the fit supplies.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchss.data.arms import as_level, find_arm, match_value
from torchss.data.covariates import Covariate, feature_names
from torchss.data.ingest.parser import Parser
from torchss.data.orientation import coded_levels, infer_one
from torchss.data.study import Study
from torchss.errors import Finding, InputError
from torchss.estimands.description import CensoredTime, Sentence
from torchss.estimands.supplied import LaterEvent, RankGroups, Selection, TopShares
from torchss.io.table import Table

MAX_GROUPS = 100  # each is a component of ψ, and more would be a column of IDs or measurements

_COUNTS_AS_ONE = Sentence("counts_as_one", "In {column}, {one} counts as 1 and {zero} as 0.")
_GUESSED = Sentence(
    "value_guessed",
    "In {column!r}, {one!r} was taken to count as 1 and {zero!r} as 0. That is a guess, and the wrong one reverses "
    "the result. Name the value that counts: {remedy}.",
)


@dataclass(frozen=True)
class Columns:
    """What an estimand may know of a study when it makes its equation."""

    covariates: list[Covariate]
    x: np.ndarray  # the labeled rows
    unlabeled_x: np.ndarray  # a sample
    outcomes: np.ndarray  # the distinct ones, in order
    whole: list[str]  # covariates whose cells are not single values
    arms: tuple[Hashable, ...]  # the control first
    surrogates: list[Covariate]
    s: tuple[np.ndarray, np.ndarray]  # of the labeled rows, and of the sample
    arm: np.ndarray  # of the labeled rows, and then of the sample
    parser: Parser
    censored: CensoredTime | None  # if the outcome is a censored time

    @staticmethod
    def of(study: Study) -> "Columns":
        raw = [entry.name for entry in study.schema.raw_only]
        arrays = [entry.name for entry in study.schema.covariates if entry.shape]
        censoring = study.censoring
        censored = None
        if censoring is not None:
            censored = CensoredTime(study.roles.outcome, censoring.horizon, censoring.has_competing_events)
        return Columns(
            covariates=study.covariates,
            x=study.labeled.x,
            unlabeled_x=study.unlabeled.sample.x,
            outcomes=np.unique(study.labeled.y),
            whole=raw + arrays,
            arms=tuple(study.arms),
            surrogates=study.schema.surrogates,
            s=(study.labeled.s, study.unlabeled.sample.s),
            arm=np.r_[study.labeled.arm, study.unlabeled.sample.arm],
            parser=study.schema.parser,
            censored=censored,
        )

    @property
    def n_arms(self) -> int:
        return len(self.arms)

    @property
    def outcome_is_event(self) -> bool:
        return self.outcomes.tolist() == [0, 1]

    @property
    def outcome_has_two_values(self) -> bool:
        return len(self.outcomes) == 2

    def covariate(self, name: str) -> Covariate:
        """The covariate of this name, matched as the fit matches its columns."""
        if name in self.whole:
            raise InputError(
                f"The cells of {name!r} are arrays or text, so an estimand cannot be defined by it. Name one number "
                f"of a vector, as in '{name}[0]', or add a covariate that sums the cell up."
            )
        names = [covariate.name for covariate in self.covariates]
        found = Table("the fit's covariates", names, []).require(name, "estimand's")
        return self.covariates[names.index(found)]

    def complete(self, name: str) -> Covariate:
        """A covariate that defines an estimand, where an imputed value would change the question."""
        covariate = self.covariate(name)
        if covariate.n_missing:
            raise InputError(
                f"Column {name!r} is missing in {covariate.n_missing} rows, so an estimand cannot be defined "
                "by it. Fill those values in before the fit, or choose another column."
            )
        return covariate

    def predicted_groups(self, n_groups: int, arm: Hashable = None) -> RankGroups:
        """Ask the fit for equally large groups of one arm's predicted effect, or of the treated arms' mean one."""
        treated = tuple(range(1, self.n_arms))
        ranked = treated if arm is None else (find_arm(self.arms, arm, "arm"),)
        if ranked == (0,):
            raise InputError(
                f"arm={arm!r} is the control, which has no effect to rank by. Choose from {list(self.arms[1:])}."
            )
        return RankGroups(n_groups, ranked, tuple(self.arms[index] for index in ranked), ranked != treated)

    def top_shares(self, shares: Sequence[float], by: str | None) -> TopShares:
        """Ask the fit for the top shares of a numeric or two-valued covariate, or of the predicted effects."""
        if by is None:
            return TopShares(tuple(shares), None)
        if self._indicator(by) is None:
            covariate = self.complete(by)
            if covariate.levels is not None and len(covariate.levels) != 2:
                raise InputError(
                    f"Column {by!r} holds categories, which have no order to rank the rows by. Give a numeric "
                    f"covariate, or put one level first by naming it, as in {covariate.features[0]!r}."
                )
        selection = self.select([by])
        (column,) = selection.index
        if np.ptp(np.r_[self.x[:, column], self.unlabeled_x[:, column]]) == 0:
            raise InputError(
                f"Column {by!r} is the same on every row, so it cannot rank them. Choose another."
            )
        return TopShares(tuple(shares), selection)

    def later_event(self, name: str, value: Hashable = None) -> tuple[LaterEvent, list[Finding]]:
        """Ask the fit for a surrogate with two values, known on every row. `value` is the one that counts as 1."""
        names = [surrogate.name for surrogate in self.surrogates]
        found = Table("the fit's surrogates", names, []).find(name)
        if found is None:
            raise InputError(
                f"{name!r} is not among the fit's surrogates, which are {names}. It comes after the treatment, so fit "
                f"with surrogates=[{name!r}] (--surrogates), and not as a covariate."
            )
        entry = self.surrogates[names.index(found)]
        if entry.n_missing:
            raise InputError(
                f"{found!r} is missing in {entry.n_missing:,} rows, and is needed on every row. Fill it in, or leave "
                "those rows out of the data."
            )
        values = np.unique(np.concatenate([part[:, entry.start] for part in self.s]))
        labels = entry.levels or [f"{value:g}" for value in values]
        if len(labels) != 2 or len(values) != 2 or entry.shape:
            raise InputError(
                f"{found!r} must have two values, and has {len(labels):,}. Recode it as 0 and 1."
            )
        levels = coded_levels(entry, self.parser) or [as_level(text) for text in labels]
        is_sure = True
        if value is None:
            one, is_sure = infer_one(levels, entry.declared)
        elif (named := match_value(levels, value)) is not None:
            one = named
        else:
            raise InputError(f"{value!r} is not a value of {found!r}. Choose from {levels}.")
        if not is_sure:
            one = self._raised_by_treatment(entry)
        event = LaterEvent(found, entry.start, float(values[one]), (labels[1 - one], labels[one]))
        remedy = f"taken={labels[one]!r} or taken={labels[1 - one]!r} (--taken)"
        is_plain = event.labels == ("0", "1")
        return event, [] if is_plain else [_orientation(found, event.labels, is_sure, remedy)]

    def _raised_by_treatment(self, surrogate: Covariate) -> int:
        """Which of two levels is commoner outside the control arm. An offer mostly raises uptake."""
        is_second = np.concatenate([part[:, surrogate.start] for part in self.s])
        return int(is_second[self.arm > 0].mean() >= is_second[self.arm == 0].mean())

    def select(self, names: Sequence[str]) -> Selection:
        """One column for each name: a number, a category with two levels, or an indicator such as 'region=north'."""
        index = []
        is_reversed = []
        shown = []
        features = feature_names(self.covariates)
        for name in names:
            pair = self._pair(name)
            if pair is not None:
                one, _ = infer_one(coded_levels(pair, self.parser), pair.declared)
                name = f"{pair.name}={(pair.levels or [])[one]}"
            column, is_other_level = self._indicator(name) or (self.numeric([name])[0], False)
            index.append(column)
            is_reversed.append(is_other_level)
            shown.append(name if is_other_level else features[column])
        return Selection(tuple(index), tuple(is_reversed), tuple(shown))

    def orientations(self, names: Sequence[str]) -> list[Finding]:
        """Which level `select` counts as 1, for each of these names that leaves it unsaid."""
        findings = []
        for pair in filter(None, map(self._pair, names)):
            one, is_sure = infer_one(coded_levels(pair, self.parser), pair.declared)
            levels = pair.levels or []
            labels = (levels[1 - one], levels[one])
            remedy = "write " + " or ".join(repr(f"{pair.name}={level}") for level in reversed(labels))
            findings.append(_orientation(pair.name, labels, is_sure, remedy))
        return findings

    def _pair(self, name: str) -> Covariate | None:
        """The covariate of this name, if it is a category with two levels."""
        if self._indicator(name) is not None:
            return None
        covariate = self.complete(name)
        return covariate if len(covariate.levels or []) == 2 else None

    def numeric(self, names: Sequence[str]) -> list[int]:
        """One model-matrix column for each name: a number, or an indicator written as 'region=north'."""
        features = feature_names(self.covariates)
        index: list[int] = []
        for name in names:
            if self._is_indicator(name):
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

    def design(self, names: Sequence[str]) -> Selection:
        """The columns of a regression with an intercept: a category drops its first level.

        Each coefficient is named for its level, and users' programs look it up by that name.
        """
        terms: list[str] = []
        for name in names:
            covariate = None if self._indicator(name) else self.complete(name)
            if covariate is None or covariate.levels is None:
                terms.append(name)
            elif len(covariate.levels) > 2:
                terms += covariate.features[1:]
            else:  # two levels have one indicator already
                terms += covariate.features
        return self.select(terms)

    def groups(self, name: str, cuts: list[float] | None) -> tuple[list[str], Callable[[Tensor], Tensor]]:
        """The names of a covariate's groups, and a map from the model matrix to (rows, groups) indicators."""
        covariate = self.complete(name)
        name = covariate.name
        start = covariate.start
        levels = covariate.levels
        if levels is not None and cuts is not None:
            raise InputError(f"Column {name!r} holds categories, which are the groups. Leave out cuts.")
        if cuts is not None:
            middle = [f"{low:g} <= {name} < {high:g}" for low, high in pairwise(cuts)]
            names = [f"{name} < {cuts[0]:g}", *middle, f"{name} >= {cuts[-1]:g}"]
        elif levels is not None:
            names = [f"{name}={level}" for level in levels]
            cuts = [0.5]  # for the one indicator of two levels
        else:
            values = np.unique(np.r_[self.x[:, start], self.unlabeled_x[:, start]])
            names = [f"{name}={value:.12g}" for value in values]
            cuts = values[1:].tolist()
        if len(names) > MAX_GROUPS:
            raise InputError(
                f"Column {name!r} makes {len(names):,} groups, past the limit of {MAX_GROUPS}. "
                "Give cuts for a numeric column, or merge levels."
            )

        def membership(x: Tensor) -> Tensor:
            if levels is not None and len(levels) != 2:
                return x[:, start : start + len(levels)]
            group = (x[:, start, None] >= x.new_tensor(cuts)).sum(1, keepdim=True)
            return (group == torch.arange(len(names), device=x.device)).to(x.dtype)

        return names, membership

    def _indicator(self, name: str) -> tuple[int, bool] | None:
        """The column of an indicator such as 'region=north', and whether it indicates the other of two levels."""
        if self._is_indicator(name):
            return feature_names(self.covariates).index(name), False
        if any(covariate.name == name for covariate in self.covariates):
            return None
        for covariate in self.covariates:
            levels = covariate.levels or []
            if len(levels) == 2 and name == f"{covariate.name}={levels[0]}":
                return self.complete(covariate.name).start, True
        return None

    def _is_indicator(self, name: str) -> bool:
        """Whether this names one column of a covariate, such as 'region=north', and no covariate itself."""
        is_covariate = any(covariate.name == name for covariate in self.covariates)
        return not is_covariate and name in feature_names(self.covariates)


def _orientation(column: str, labels: tuple[str, str], is_sure: bool, remedy: str) -> Finding:
    """A note of the values that count as 0 and 1, or a warning if they were guessed."""
    zero, one = labels
    if is_sure:
        return _COUNTS_AS_ONE.note(column=column, zero=zero, one=one)
    return _GUESSED.warning(column=column, zero=zero, one=one, remedy=remedy)
