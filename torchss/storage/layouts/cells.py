"""The saved layouts of Deep's views, graphs and stacks."""

from torchss.learners.deep.graph import Graph
from torchss.learners.deep.stacked_models import FoldStack, StackedClassifier, StackedRepresentation
from torchss.learners.deep.stacking import LinearScore
from torchss.learners.deep.views import FrozenView, InitialView, PatchView
from torchss.storage.layouts.layout import by_fields

LAYOUTS = [
    by_fields("frozen_view", FrozenView, "start"),
    by_fields("initial_view", InitialView, "encoders batch_size"),
    by_fields("patch_view", PatchView, "name atoms"),
    by_fields("neighbour_graph", Graph, "view center projection anchors coordinates broad fine"),
    by_fields("linear_score", LinearScore, "intercept slopes"),
    by_fields("fold_stack", FoldStack, "ridges coefficients"),
    by_fields(
        "stacked_classifier", StackedClassifier, "reader pretrained held_out_labeled graphs stacks missed"
    ),
    by_fields(
        "stacked_representation",
        StackedRepresentation,
        "reader columns pretrained outcomes n_arms graphs classifier means",
    ),
]
