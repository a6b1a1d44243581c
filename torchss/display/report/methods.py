"""A methods paragraph for one fit, and the works that it cites."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchss.data.study import Study
from torchss.display.description import adjustment_set
from torchss.display.report.names import Names
from torchss.display.report.repeat import learner_class
from torchss.nuisance.clipping import MOST_CLIPPED_SHARE
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.propensity import KnownPropensity
from torchss.nuisance.settings import Settings
from torchss.results.estimates import Estimates

WORKS = {
    "framework": "Chakrabortty A, Dai G. A general framework for treatment effect estimation in semi-supervised and "
    "high dimensional settings. arXiv:2201.00468.",
    "cross_fitting": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J. Double/debiased "
    "machine learning for treatment and structural parameters. The Econometrics Journal 2018;21(1):C1–C68.",
    "surrogates": "Kallus N, Mao X. On the role of surrogates in the efficient estimation of treatment effects with "
    "limited outcome data. arXiv:2003.12408.",
    "censoring": "Robins JM, Rotnitzky A. Recovery of information and adjustment for dependent censoring using "
    "surrogate markers. In: Jewell NP, Dietz K, Farewell VT, eds. AIDS Epidemiology: Methodological Issues. Boston: "
    "Birkhäuser; 1992:297–331.",
    "leverage": "Bell RM, McCaffrey DF. Bias reduction in standard errors for linear regression with multi-stage "
    "samples. Survey Methodology 2002;28(2):169–181.",
    "gamma": "Fay MP, Feuer EJ. Confidence intervals for directly standardized rates: a method based on the gamma "
    "distribution. Statistics in Medicine 1997;16(7):791–801.",
    "skewness": "Hall P. On the removal of skewness by transformation. Journal of the Royal Statistical Society, "
    "Series B 1992;54:221–228.",
}
LEARNERS = {
    "Networks": "an ensemble built on small neural networks",
    "Forest": "random forests",
    "KernelSmoother": "kernel smoothing",
    "Deep": "a neural network with encoders",
    "Module": "a custom neural network",
}
_PENALTIES = {"l1": "a lasso penalty", "l2": "a ridge penalty"}
# By the code of a finding. They quote only counts, so they suit a report without rows.
_DEPARTURES = {
    "review_stopped": "The last wave of review stopped after {rows:,} of {total:,} records, which were in random "
    "order, and the probabilities were scaled to match",
    "reviews_unsure": "Records that the review could not settle (n = {rows:,}) were treated as unlabeled",
    "reviews_skipped": "Records that the review skipped (n = {rows:,}) were treated as unlabeled",
    "reviews_deleted": "Records that were chosen for review and not returned (n = {rows:,}) were treated as unlabeled",
}
_MOST_NAMES = 25  # a paragraph that lists more is no longer read


def listed(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    """Names as a list in prose, such as "a, b and 3 more"."""
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    *first, last = names
    if first and any(", " in name for name in names):  # as in "Age, years"
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}" if first else last


def learner_name(call: str, classifies: bool = True) -> str:
    """A learner in words, from its repr, which is all that a saved fit keeps of it."""
    kind = learner_class(call)
    if kind == "Linear":
        words = "logistic regression" if classifies else "linear regression"
        degree = re.search(r"degree=(\d+)", call)
        terms = [f"terms up to degree {degree[1]}"] if degree and degree[1] != "1" else []
        terms += [penalty for code, penalty in _PENALTIES.items() if f"penalty='{code}'" in call]
        return f"{words} with {listed(terms)}" if terms else words
    if kind in LEARNERS:
        return LEARNERS[kind]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|_", " ", kind)
    spelled = " ".join(word if word.isupper() else word.lower() for word in words.split())
    return f"a model supplied by the analyst ({spelled})"


class _Statement(NamedTuple):
    """A sentence without its full stop, and the key in WORKS of what it cites."""

    text: str
    work: str = ""


_INVERTED = _Statement("inverted the distribution function's confidence band, at a quantile with ties")
# What intervals other than the normal one did, and which components of a result have them.
_CORRECTIONS: dict[_Statement, Callable[[Estimates], np.ndarray]] = {
    _Statement("used t quantiles and a leverage correction", "leverage"): (
        lambda result: np.isfinite(result.intervals.corrections.df)
    ),
    _Statement("were built from gamma intervals for the weighted counts of prediction errors", "gamma"): (
        lambda result: result.intervals.counts_errors
    ),
    _Statement("were lengthened on one side for skewness", "skewness"): lambda result: result.is_lengthened,
    _Statement("inverted Anderson and Rubin's test, which holds with a weak instrument"): (
        lambda result: result.intervals.uses_ratios
    ),
    _INVERTED: lambda result: result.derived.inverted,
}


@dataclass(frozen=True)
class Methods:
    """Writes what was done in one fit, as a paper would say it."""

    study: Study
    fits: Sequence[CrossFit]
    settings: Settings
    names: Names

    def write(
        self, results: Sequence[Estimates], level: float, simultaneous: bool, paper_variance: bool
    ) -> tuple[str, list[str]]:
        """The paragraph, and its references in the order of their numbers."""
        cited: list[str] = []
        parts = [
            *self._design(results),
            *self._censoring(),
            *self._outcome_model(),
            *self._propensity(),
            *self._labeling(),
            *self._review(),
            *self._missing(),
        ]
        parts += self._intervals(results, level, paper_variance)
        parts += self._multiplicity(results, simultaneous)
        sentences = []
        for text, work in parts:
            if work and work not in cited:
                cited.append(work)
            sentences.append(f"{text} [{cited.index(work) + 1}]." if work else f"{text}.")
        sentences.append(f"The models were fitted with {self.settings.versions} (seed {self.settings.seed}).")
        return " ".join(sentences), [WORKS[work] for work in cited]

    def _design(self, results: Sequence[Estimates]) -> Iterator[_Statement]:
        """The records, the question, and the roles of the columns."""
        study = self.study
        roles = study.roles
        n_labeled = len(study.labeled)
        n_unlabeled = study.unlabeled.n_rows
        if n_unlabeled:
            seen = f"{n_labeled:,} of {n_labeled + n_unlabeled:,} records (the labeled records)"
        else:
            seen = f"all {n_labeled:,} records"
        outcome = f"outcome, {self.names(roles.outcome)},"
        if not study.label_is_treatment:
            yield _Statement(f"The {outcome} was observed in {seen}")
        else:
            where = "all records" if study.unlabeled_have_outcomes else "the same records"
            yield _Statement(
                f"The treatment, {self.names(roles.treatment)}, was observed in {seen}, and the {outcome} in {where}"
            )

        kind = "semi-supervised " if n_unlabeled else ""
        phrases = dict.fromkeys(result.subject.measure.phrase for result in results)
        asked = listed(list(phrases))
        if roles.treatment is None:
            yield _Statement(f"We estimated {asked} with a {kind}augmented estimator", "framework")
        else:
            arms = f"{listed([str(arm) for arm in study.arms[1:]])} against {study.arms[0]}"
            yield _Statement(
                f"We compared {self.names(roles.treatment)} = {arms}, and estimated {asked} with a {kind}doubly robust "
                "estimator, which combines inverse probability weighting with an outcome model",
                "framework",
            )

        names = [self.names(name) for name in adjustment_set(study)]
        yield _Statement(f"The covariates were {listed(names)}" if names else "No covariates were used")
        surrogates = ""
        if study.uses_surrogates:
            surrogates = listed([self.names(entry.name) for entry in study.schema.surrogates])
        if "treatment" in study.label_columns and (surrogates or study.unlabeled_have_outcomes):
            inputs = ["the covariates"]
            if study.unlabeled_have_outcomes:
                inputs.append("the outcome")
            if surrogates:
                inputs.append(f"surrogates ({surrogates}), which were not adjusted for as confounders")
            predicted = "treatment was" if study.unlabeled_have_outcomes else "treatment and outcome were"
            yield _Statement(f"Each record's {predicted} predicted from {listed(inputs)}")
            yield _Statement("The errors of those predictions were corrected on the labeled records")
        elif surrogates:
            yield _Statement(
                f"Surrogates of the outcome ({surrogates}) entered a second outcome model to improve precision, and "
                "were not adjusted for as confounders",
                "surrogates",
            )
        if any(result.subject.labeled_only for result in results):
            yield _Statement(
                "Estimates marked as from the labeled rows only average over those alone, without surrogates"
            )
        if roles.weights is not None:
            yield _Statement(f"Records were weighted by {self.names(roles.weights)}")

    def _censoring(self) -> Iterator[_Statement]:
        """The event, the horizon, and how censoring was allowed for."""
        study = self.study
        censoring = study.censoring
        if censoring is None:
            return
        status = self.names(study.roles.status)
        yield _Statement(
            f"The outcome was the time to the event ({status} = {censoring.event}), analysed up to a horizon of "
            f"{censoring.horizon:g}"
        )
        if censoring.has_competing_events:
            competing = " or ".join(map(str, censoring.competing))
            yield _Statement(
                f"Competing events ({status} = {competing}) were not treated as censoring, so risks are cumulative "
                "incidences"
            )
        has_arms = study.roles.treatment is not None
        yield _Statement(
            f"Censoring was assumed independent of the event given the covariates{' and the arm' if has_arms else ''}, "
            "and was allowed for by Robins and Rotnitzky's augmented inverse probability of censoring weighting",
            "censoring",
        )
        hazards = (
            f"The hazards of censoring and of the event were estimated{' in each arm' if has_arms else ''}"
        )
        if not study.covariates:
            yield _Statement(f"{hazards} by the Kaplan-Meier method")
            return
        yield _Statement(
            f"{hazards} by the Kaplan-Meier method, or by a ridge Cox model where a score test found that they "
            "depended on the covariates, with cross-fitting"
        )
        found = "Such" if self._found("censoring_modelled") else "No such"
        yield _Statement(f"{found} dependence was found for censoring")

    def _outcome_model(self) -> Iterator[_Statement]:
        """The outcome's learner, the folds and the repeats."""
        study = self.study
        n_folds = self.fits[0].n_folds
        if study.roles.folds:
            folds = f"the {n_folds} folds given in {self.names(study.roles.folds)}"
        elif study.n_clusters:
            folds = f"{n_folds} folds of whole clusters"
        else:
            folds = f"{n_folds} folds"
        has_two_values = len(np.unique(study.labeled.y)) == 2
        learner = learner_name(self.settings.outcome_model, has_two_values)
        modelled = "outcome" if study.censoring is None else "time up to the horizon"
        yield _Statement(
            f"The {modelled} was modelled by {learner}, cross-fitted in {folds}", "cross_fitting"
        )
        if len(self.fits) > 1:
            yield _Statement(
                f"Estimates were pooled over {len(self.fits)} random splits, whose spread was added to the variance"
            )

    def _propensity(self) -> Iterator[_Statement]:
        """Where the propensity came from, and how it was shifted or clipped."""
        study = self.study
        fit = self.fits[0]
        if study.roles.treatment is None:
            return
        model = fit.models["propensity"]
        if isinstance(model, KnownPropensity):
            yield _Statement(self._assignment(model))
        else:
            rows = []
            n_unlabeled = model.n_rows
            if model.saw_labeled:
                rows.append("the labeled records")
                n_unlabeled -= len(study.labeled)
            if n_unlabeled:
                rows.append(f"{n_unlabeled:,} unlabeled records")
            how = "cross-fitted" if model.n_folds > 1 else "fitted"
            learner = learner_name(self.settings.propensity_model)
            yield _Statement(f"The propensity score was estimated by {learner}, {how} on {listed(rows)}")
        if self._found("propensity_shifted"):
            yield _Statement("Its log odds were shifted to match the arms' shares among the labeled records")

        clipped = fit.propensity < fit.weight_floor
        if clipped.any():
            floors = listed(list(dict.fromkeys(f"{floor:.2g}" for floor in fit.weight_floor)))
            n_clipped = clipped.any(axis=1).sum()
            text = (
                f"Propensities were bounded below at {floors}, which affected {n_clipped:,} labeled records"
            )
            if ((fit.propensity < fit.floor).mean(axis=0) > MOST_CLIPPED_SHARE).any():
                text += "; the variance of an arm with poor overlap includes an allowance for extrapolation"
            yield _Statement(text)
        n_blank = study.unlabeled.n_rows - study.unlabeled.n_with_treatment
        if n_blank and not study.label_is_treatment:
            yield _Statement(f"The treatment was not recorded in {n_blank:,} unlabeled records")

    def _assignment(self, model: KnownPropensity) -> str:
        """Known probabilities are the analyst's word that treatment was randomized. The data cannot show it."""
        start = "The study was analysed as randomized, with known probabilities of assignment"
        if not model.is_constant:
            columns = listed([self.names(name) for name in self.study.roles.propensities])
            return f"{start} that were given for each record ({columns})"
        values = model.values(self.study.labeled[:1])[0]
        if np.allclose(values, values[0]):
            return f"{start} ({values[0]:.3g} for each arm)"
        probabilities = zip(self.study.arms, values, strict=True)
        each = listed([f"{probability:.3g} for arm {arm}" for arm, probability in probabilities])
        return f"{start} ({each})"

    def _labeling(self) -> Iterator[_Statement]:
        """What was assumed about who has a label."""
        study = self.study
        fit = self.fits[0]
        labeling = self.settings.labeling
        if study.roles.labeling is not None:
            text = "Labeled records were weighted by the inverse of their known probability of being labeled"
            if self.names(labeling) != "labeling":  # a review sheet's own name for it tells a reader nothing
                text += f" ({self.names(labeling)})"
            yield _Statement(text)
        elif study.unlabeled.n_rows and labeling == "estimate":
            is_known = study.roles.treatment is not None and fit.models["propensity"].is_known
            learner = LEARNERS["Networks"] if is_known else learner_name(self.settings.propensity_model)
            text = (
                f"{study.roles.expensive.capitalize()}s were assumed missing at random given the recorded data, and "
                "labeled records were weighted "
                f"by the inverse of their probability of being labeled, estimated by {learner} with cross-fitting"
            )
            if self._found("labeling_shifted"):
                text += " and shifted to match the number of records"
            yield _Statement(text)
            if fit.n_labeling_clipped:
                yield _Statement(
                    f"That probability was raised to a lower bound in {fit.n_labeling_clipped:,} records"
                )
        elif study.unlabeled.n_rows:
            yield _Statement("The labeled records were assumed to be a random sample of all records")

    def _review(self) -> Iterator[_Statement]:
        """How the review departed from its plan."""
        for finding in self.study.findings:
            if finding.code in _DEPARTURES:
                yield _Statement(_DEPARTURES[finding.code].format(**finding.values))

    def _missing(self) -> Iterator[_Statement]:
        """How missing covariates and surrogates were handled."""
        columns = list(self.study.schema.covariates)
        if self.study.uses_surrogates:
            columns += self.study.schema.surrogates
        numeric: list[str] = []
        categorical: list[str] = []
        for column in columns:
            if column.n_missing:
                names = numeric if column.levels is None else categorical
                names.append(f"{self.names(column.name)} ({column.n_missing:,} records)")
        if numeric:
            yield _Statement(
                f"Missing values of {listed(numeric)} were replaced by the median, with an indicator"
            )
        if categorical:
            yield _Statement(f"Missing values of {listed(categorical)} were given an indicator")

    def _intervals(
        self, results: Sequence[Estimates], level: float, paper_variance: bool
    ) -> Iterator[_Statement]:
        """The standard errors, and each correction that some interval used."""
        study = self.study
        text = f"Standard errors and {level * 100:g}% confidence intervals came from the estimated influence function"
        if study.n_clusters:
            text += f", summed within the {study.n_clusters:,} clusters of {self.names(study.roles.cluster)}"
        yield _Statement(text)
        if paper_variance:
            yield _Statement(
                "Where the paper's variance was chosen, they ignore the sampling error of the unlabeled records"
            )
        if any(result.subject.log_scale for result in results):
            yield _Statement("Intervals of ratios were formed on the log scale")
        shown = [part for result in results for part in (result, *result.arms.values())]
        for statement, applies in _CORRECTIONS.items():
            used = np.concatenate([applies(part) for part in shown])
            if used.any():
                which = "The" if used.all() else "Some"
                text = f"{which} intervals {statement.text}"
                if statement is _INVERTED and study.censoring is not None:
                    text += " or near the horizon"
                yield _Statement(text, statement.work)

    def _multiplicity(self, results: Sequence[Estimates], simultaneous: bool) -> Iterator[_Statement]:
        """How several components were compared, and whether their intervals hold together."""
        has_several = any(len(result.names) > 1 for result in results)
        if has_several and simultaneous:
            yield _Statement(
                "Intervals and p-values were adjusted to hold jointly within each estimand, by the largest of its "
                "correlated errors"
            )
        elif has_several:
            yield _Statement("Intervals and p-values were not adjusted for multiplicity")
        tests = [test for result in results if result.groups for test in result.groups.tests]
        if any(test.is_trend for test in tests):
            yield _Statement(
                "Heterogeneity was tested, one-sided, by the trend across the groups of predicted effect"
            )
        if any(not test.is_trend for test in tests):
            text = "Subgroups were compared by a Wald test"
            if self.study.n_clusters:
                text += ", with degrees of freedom from the clusters"
            yield _Statement(text)

    def _found(self, code: str) -> bool:
        return any(finding.code == code for fit in self.fits for finding in fit.findings)
