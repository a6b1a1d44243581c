"""A methods paragraph for one fit, and the works that it cites."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.study import Study
from torchss.display.description import adjustment_set
from torchss.nuisance.crossfit import MOST_CLIPPED_SHARE, CrossFit
from torchss.nuisance.propensity import KnownPropensity
from torchss.nuisance.settings import Settings
from torchss.results.estimates import Estimates

# MERGED: What the report calls learners and estimands, and the works that it may cite.


WORKS = {
    "framework": "Chakrabortty A, Dai G. A general framework for treatment effect estimation in semi-supervised and "
    "high dimensional settings. arXiv:2201.00468.",
    "cross_fitting": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J. Double/debiased "
    "machine learning for treatment and structural parameters. The Econometrics Journal 2018;21(1):C1–C68.",
    "surrogates": "Kallus N, Mao X. On the role of surrogates in the efficient estimation of treatment effects with "
    "limited outcome data. arXiv:2003.12408.",
    "leverage": "Bell RM, McCaffrey DF. Bias reduction in standard errors for linear regression with multi-stage "
    "samples. Survey Methodology 2002;28(2):169–181.",
    "wilson": "Newcombe RG. Interval estimation for the difference between independent proportions: comparison of "
    "eleven methods. Statistics in Medicine 1998;17(8):873–890.",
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
ESTIMANDS = {
    "ATE": "the average effect",
    "ATT": "the average effect on the treated",
    "ATO": "the average effect in the overlap population",
    "TrimmedATE": "the average effect in a smoothly trimmed population",
    "LATE": "the local average treatment effect",
    "EffectGroups": "average effects by group of out-of-fold predicted effect",
    "Mean": "means",
    "RiskRatio": "the risk ratio",
    "OddsRatio": "the marginal odds ratio",
    "QTE": "quantile effects",
    "Quantile": "quantiles",
    "CDF": "the distribution function",
    "CVaR": "tail means",
    "Subgroups": "means within subgroups",
    "LinearRegression": "linear regression coefficients",
    "LogisticRegression": "logistic regression coefficients",
    "QuantileRegression": "quantile regression coefficients",
}
_MOST_NAMES = 25  # a paragraph that lists more is no longer read


def listed(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    *first, last = names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return f"{', '.join(first)} and {last}" if first else last


def learner_name(call: str, classifies: bool = True) -> str:
    """From a learner's repr, which is all that a saved fit keeps of it."""
    linear = {"Linear": "logistic regression" if classifies else "linear regression"}
    words = (LEARNERS | linear).get(call.partition("(")[0])
    call = re.sub(r" at 0x[0-9a-fA-F]+", "", call)
    return f"{words} ({call.partition('(')[2][:-1] or 'default settings'})" if words else call


# MERGED: A methods paragraph for one fit, and the works that it cites.


@dataclass(frozen=True)
class Methods:
    study: Study
    fits: Sequence[CrossFit]
    settings: Settings

    def write(
        self, results: Sequence[Estimates], level: float, simultaneous: bool, paper_variance: bool
    ) -> tuple[str, list[str]]:
        """The paragraph, and its references in the order of their numbers."""
        cited: list[str] = []
        parts = [*self._design(results), *self._models(), *self._labeling(), *self._missing()]
        parts += self._intervals(results, level, simultaneous, paper_variance)
        sentences = []
        for text, work in parts:
            if work and work not in cited:
                cited.append(work)
            sentences.append(f"{text} [{cited.index(work) + 1}]." if work else f"{text}.")
        sentences.append(f"The models were fitted with {self.settings.versions} (seed {self.settings.seed}).")
        return " ".join(sentences), [WORKS[work] for work in cited]

    def _design(self, results: Sequence[Estimates]) -> Iterator[tuple[str, str]]:
        study, roles = self.study, self.study.roles
        n, extra = len(study.labeled), study.unlabeled.n_rows
        seen = f"{n:,} of {n + extra:,} records (the labeled records)" if extra else f"all {n:,} records"
        yield f"The outcome, {roles.outcome}, was observed in {seen}", ""
        kind = "semi-supervised " * bool(extra)
        asked = listed(
            list(
                dict.fromkeys(
                    ESTIMANDS.get(result.subject.estimand, result.subject.estimand) for result in results
                )
            )
        )
        if roles.treatment is None:
            yield (
                f"We estimated {asked} with a {kind}augmented estimator",
                "framework",
            )
        else:
            arms = f"{listed([str(arm) for arm in study.arms[1:]])} against {study.arms[0]}"
            yield (
                f"We compared {roles.treatment} = {arms}, and estimated {asked} with a {kind}doubly robust "
                "estimator, which combines inverse probability weighting with an outcome model",
                "framework",
            )
        names = adjustment_set(study)
        yield f"The covariates were {listed(names)}" if names else "No covariates were used", ""
        if study.uses_surrogates:
            surrogates = listed([entry.name for entry in study.schema.surrogates])
            yield (
                f"Surrogates of the outcome ({surrogates}) entered a second outcome model to improve precision, and "
                "were not adjusted for as confounders",
                "surrogates",
            )
        if any(result.subject.labeled_only for result in results):
            yield (
                "Estimates marked as from the labeled rows only average over those alone, without surrogates",
                "",
            )
        if roles.weights is not None:
            yield f"Records were weighted by {roles.weights}", ""

    def _models(self) -> Iterator[tuple[str, str]]:
        study, fit, roles = self.study, self.fits[0], self.study.roles
        folds = f"the {fit.n_folds} folds given in {roles.folds}" if roles.folds else f"{fit.n_folds} folds"
        two_values = len(np.unique(study.labeled.y)) == 2
        folds += " of whole clusters" * bool(study.n_clusters and not roles.folds)
        yield (
            f"The outcome was modelled by {learner_name(self.settings.outcome_model, two_values)}, "
            f"cross-fitted in {folds}",
            "cross_fitting",
        )
        if len(self.fits) > 1:
            yield (
                f"Estimates were pooled over {len(self.fits)} random splits, whose spread was added to the variance",
                "",
            )
        if roles.treatment is None:
            return
        model = fit.propensity_model
        if isinstance(model, KnownPropensity):
            yield f"The propensity score was {self.settings.propensity_model}", ""
        else:
            extra = model.n_rows - len(study.labeled) * model.saw_labeled
            rows = ["the labeled records"] * model.saw_labeled + [f"{extra:,} unlabeled records"] * bool(
                extra
            )
            how = "cross-fitted" if model.n_folds > 1 else "fitted"
            yield (
                f"The propensity score was estimated by {learner_name(self.settings.propensity_model)}, "
                f"{how} on {listed(rows)}",
                "",
            )
        if self._found("propensity_shifted"):
            yield "Its log odds were shifted to match the arms' shares among the labeled records", ""
        if (clipped := fit.propensity < fit.floor).any():
            floors = listed(list(dict.fromkeys(f"{floor:.2g}" for floor in fit.floor)))
            text = f"Propensities were bounded below at {floors}, "
            text += f"which affected {clipped.any(axis=1).sum():,} labeled records"
            poor = (clipped.mean(axis=0) > MOST_CLIPPED_SHARE).any()
            yield (
                text
                + "; the variance of an arm with poor overlap includes an allowance for extrapolation"
                * bool(poor),
                "",
            )
        if blank := study.unlabeled.n_rows - study.unlabeled.n_with_treatment:
            yield f"The treatment was not recorded in {blank:,} unlabeled records", ""

    def _labeling(self) -> Iterator[tuple[str, str]]:
        study, labeling = self.study, self.settings.labeling
        if study.roles.labeling is not None:
            yield (
                f"Labeled records were weighted by the inverse of their known chance of being labeled ({labeling})",
                "",
            )
        elif study.unlabeled.n_rows and labeling == "estimate":
            known = study.roles.treatment is not None and isinstance(
                self.fits[0].propensity_model, KnownPropensity
            )
            learner = LEARNERS["Networks"] if known else learner_name(self.settings.propensity_model)
            yield (
                "Outcomes were assumed missing at random given the recorded data, and labeled records were weighted "
                f"by the inverse of their chance of being labeled, estimated by {learner} with cross-fitting"
                + " and shifted to match the number of records"
                * self._found("labeling_shifted"),
                "",
            )
            if raised := self.fits[0].n_labeling_clipped:
                yield f"That chance was raised to a lower bound in {raised:,} records", ""
        elif study.unlabeled.n_rows:
            yield "The labeled records were assumed to be a random sample of all records", ""

    def _missing(self) -> Iterator[tuple[str, str]]:
        schema = self.study.schema
        columns = [
            c for c in schema.covariates + schema.surrogates * self.study.uses_surrogates if c.n_missing
        ]
        for numeric, handling in (
            (True, "replaced by the median, with an indicator"),
            (False, "given an indicator"),
        ):
            names = [f"{c.name} ({c.n_missing:,} records)" for c in columns if (c.levels is None) == numeric]
            if names:
                yield f"Missing values of {listed(names)} were {handling}", ""

    def _intervals(
        self, results: Sequence[Estimates], level: float, simultaneous: bool, paper_variance: bool
    ) -> Iterator[tuple[str, str]]:
        study = self.study
        text = f"Standard errors and {level * 100:g}% confidence intervals came from the estimated influence function"
        yield (
            text
            + f", summed within the {study.n_clusters:,} clusters of {study.roles.cluster}"
            * bool(study.n_clusters),
            "",
        )
        if paper_variance:
            yield (
                "Where variance='paper' was set, they ignore the sampling error of the unlabeled records",
                "",
            )
        if any(result.subject.log_scale for result in results):
            yield "Intervals of ratios were formed on the log scale", ""
        shown = [part for result in results for part in (result, *result.arms.values())]
        for work, text, used in (
            (
                "leverage",
                "used t quantiles and a leverage correction",
                [np.isfinite(p.intervals.corrections.df) for p in shown],
            ),
            (
                "wilson",
                "were built from Wilson's interval for each risk, since events were few",
                [p.intervals.uses_wilson for p in shown],
            ),
            (
                "skewness",
                "were lengthened on one side for skewness",
                [
                    (p.intervals.corrections.skewness != 0)
                    & ~p.intervals.uses_wilson
                    & ~p.intervals.uses_ratios
                    for p in shown
                ],
            ),
            (
                "",
                "inverted Anderson and Rubin's test, which holds with a weak instrument",
                [p.intervals.uses_ratios for p in shown],
            ),
            (
                "",
                "inverted the distribution function's confidence band, at a quantile with ties",
                [p.derived.inverted for p in shown],
            ),
        ):
            if (flags := np.concatenate(used)).any():
                yield f"{'The' if flags.all() else 'Some'} intervals {text}", work
        if any(len(result.names) > 1 for result in results):
            jointly = (
                "were adjusted to hold jointly within each estimand, by the largest of its correlated errors"
            )
            yield (
                f"Intervals and p-values {jointly if simultaneous else 'were not adjusted for multiplicity'}",
                "",
            )
        tested = {result.subject.measure.kind for result in results if result.groups and result.groups.tests}
        if "rank" in tested:
            yield (
                "Heterogeneity was tested, one-sided, by the trend across the groups of predicted effect",
                "",
            )
        if "group" in tested:
            yield (
                "Subgroups were compared by a Wald test"
                + ", with degrees of freedom from the clusters" * bool(study.n_clusters),
                "",
            )

    def _found(self, code: str) -> bool:
        return any(finding.code == code for fit in self.fits for finding in fit.findings)
