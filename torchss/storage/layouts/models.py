"""Layouts of the nuisance models, and of the learners that a later estimand may train again.

The weights of a round of the default networks are stored as {member name: {layer name: tensor}}.
"""

from dataclasses import fields, replace
from typing import Any

from torchss.learners.forest import Forest
from torchss.learners.kernel import KernelModel, KernelSmoother
from torchss.learners.linear import Linear, LinearModel, LogisticModel, Polynomial
from torchss.learners.module import Module, ModuleModel
from torchss.learners.networks.features import Features
from torchss.learners.networks.learner import NetworkClassifier, Networks
from torchss.learners.networks.members import Selection
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.shape import NetworkOutcome
from torchss.learners.networks.stacked_rows import Units
from torchss.learners.per_fold import FoldDistributions, FoldPredictors, UserLearner
from torchss.learners.protocol import Distribution
from torchss.learners.scikit.learner import FittedEstimator, Scikit, ScikitPredictor
from torchss.learners.scikit.views import View
from torchss.learners.stacked import RegressionModel, StackedLearner, TrainingFolds
from torchss.nuisance.blanks import HeldOutClassifier
from torchss.nuisance.censoring import ArmHazards, FollowUp
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.event_times import EventTimeModel
from torchss.nuisance.labeling import KnownLabeling, LearnedLabeling
from torchss.nuisance.outcome_clues import OutcomeClues
from torchss.nuisance.propensity import KnownPropensity, LearnedPropensity
from torchss.nuisance.settings import Settings
from torchss.storage.layouts.layout import Layout, by_fields
from torchss.storage.layouts.trees import FORESTS, ForestNodes, ForestRecipe, build_forest


def needs_pickle(learner: StackedLearner) -> bool:
    """Whether this learner's models hold objects of the user's, which have no layout."""
    if isinstance(learner, Scikit):
        return ForestRecipe.of(learner.estimator) is None
    return isinstance(learner, UserLearner | Module)


def _write_scikit(learner: Scikit) -> dict[str, Any]:
    recipe = ForestRecipe.of(learner.estimator)
    return {"estimator": learner.estimator if recipe is None else recipe, "covariates": learner.covariates}


def _write_estimator(fitted: FittedEstimator) -> dict[str, Any]:
    """A forest is stored as its nodes, and any other estimator by pickle."""
    estimator = fitted.estimator
    if type(estimator) in FORESTS.values():
        estimator = ForestNodes.of(estimator)
    return {
        "estimator": estimator,
        "class_values": fitted.class_values,
        "view": fitted.view,
        "offset": fitted.offset,
    }


def _with_defaults(layout: Layout) -> Layout:
    """For records that lack the later fields when they come from version 1."""
    return replace(layout, read=layout.cls)


def _write_settings(settings: Settings) -> dict[str, Any]:
    """A learner is kept only if it can be stored without pickle."""
    stored = {entry.name: getattr(settings, entry.name) for entry in fields(Settings)}
    for name in ("propensity_learner", "outcome_learner"):
        has_layout = any(type(stored[name]) is layout.cls for layout in LAYOUTS)
        if not has_layout or needs_pickle(stored[name]):
            stored[name] = None
    return stored


LAYOUTS = [
    Layout("settings", Settings, _write_settings, Settings),
    by_fields(
        "cross_fit",
        CrossFit,
        "models fold cluster_fold unlabeled_fold_seed propensity floor weight_floor labeling n_labeling_clipped "
        "findings",
    ),
    by_fields("known_labeling", KnownLabeling, ""),
    by_fields("networks", Networks, "effort without"),
    by_fields("kernel_smoother", KernelSmoother, "directions penalty n_directions"),
    by_fields("learned_labeling", LearnedLabeling, "model factors floor uses_treatment"),
    by_fields("held_out_classifier", HeldOutClassifier, "model n_folds cluster_fold seed floor"),
    by_fields("outcome_clues", OutcomeClues, "name coefficients bounds is_two_valued"),
    by_fields("arm_hazards", ArmHazards, "nodes cumulative"),
    by_fields(
        "follow_up", FollowUp, "horizon arms arm fold end y weight risk at_checkpoints floor restricted"
    ),
    by_fields("event_time_model", EventTimeModel, "nodes learned horizon center coefficients cumulative"),
    by_fields("known_propensity", KnownPropensity, "sources"),
    by_fields(
        "learned_propensity",
        LearnedPropensity,
        "model n_folds saw_labeled n_rows factors",
        spare_seed="unlabeled_fold_seed",
    ),
    by_fields(
        "training_folds", TrainingFolds, "inputs target train weight group seed role surrogates is_labeled"
    ),
    by_fields("regression_model", RegressionModel, "learner folds mean"),
    by_fields("linear", Linear, "degree penalty"),
    by_fields("polynomial", Polynomial, "center scale"),
    by_fields("linear_model", LinearModel, "basis coefficients low span"),
    by_fields("logistic_model", LogisticModel, "basis coefficients"),
    by_fields("kernel_model", KernelModel, "nodes center projection scores log_weight"),
    by_fields("user_learner", UserLearner, "learner"),
    _with_defaults(by_fields("fold_predictors", FoldPredictors, "predictors n_outputs learner role")),
    by_fields("fold_distributions", FoldDistributions, "nodes folds learner"),
    by_fields("distribution", Distribution, "nodes probabilities mean"),
    by_fields("forest", Forest, "n_trees"),
    Layout("scikit", Scikit, _write_scikit, Scikit),
    replace(by_fields("forest_recipe", ForestRecipe, "name settings"), read=build_forest),
    by_fields("scikit_view", View, "form added center scale categories as_text"),
    by_fields("scikit_predictor", ScikitPredictor, "fits named"),
    Layout("fitted_estimator", FittedEstimator, _write_estimator, FittedEstimator),
    by_fields("trees", ForestNodes, "roots children feature threshold value"),
    by_fields("module", Module, "factory max_epochs batch_size learning_rate"),
    by_fields("module_model", ModuleModel, "networks classify center scale level spread"),
    by_fields("features", Features, "center scale curved knots shift slope gain kept"),
    by_fields("units", Units, "binary center scale low high"),
    by_fields("selection", Selection, "features edge_covariates edges"),
    by_fields("round", Round, "weights mixture selection"),
    by_fields("portfolio", Portfolio, "features units rounds curves"),
    by_fields("network_classifier", NetworkClassifier, "portfolio"),
    by_fields(
        "network_outcome", NetworkOutcome, "nodes portfolio arm knots on_mean on_features cuts atom excess"
    ),
]
