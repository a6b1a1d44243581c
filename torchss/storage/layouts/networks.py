"""How the default networks are stored. A round's weights are {member name: {layer name: tensor}}."""

from torchss.learners.networks.features import Features
from torchss.learners.networks.learner import NetworkClassifier
from torchss.learners.networks.members.inputs import Selection
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.shape import NetworkOutcome
from torchss.learners.networks.units import Units
from torchss.storage.layouts.layout import Layout, by_fields

LAYOUTS: list[Layout] = [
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
