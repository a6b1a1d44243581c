"""The small networks of the portfolio. To add one, write a `Member` in a file here and list it in its round."""

from torchss.learners.networks.members.additive import Additive
from torchss.learners.networks.members.base import Member
from torchss.learners.networks.members.index import Index
from torchss.learners.networks.members.kinks import Kinks
from torchss.learners.networks.members.lasso import Lasso
from torchss.learners.networks.members.linear import SparseLinear
from torchss.learners.networks.members.pairs import Pairs
from torchss.learners.networks.members.perceptron import Perceptron
from torchss.learners.networks.members.trees import Trees

__all__ = ["BY_NAME", "FIRST_ROUND", "SECOND_ROUND", "TRAINED", "Member"]

FIRST_ROUND: tuple[Member, ...] = (SparseLinear(), Additive(), Lasso(), Index())
SECOND_ROUND: tuple[Member, ...] = (Pairs(), Kinks())
TRAINED = (*FIRST_ROUND, *SECOND_ROUND, Trees())
BY_NAME = {member.name: member for member in (*TRAINED, Perceptron())}
