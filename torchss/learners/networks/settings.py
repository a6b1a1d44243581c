"""How long each round trains and how far it is trusted, for an outcome and for a propensity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torchss.learners.networks.boosting import Boosting
from torchss.learners.networks.members.kinks import Kinks
from torchss.learners.networks.mixture import Prior
from torchss.learners.networks.penalty import Schedule
from torchss.learners.networks.stacked_rows import growth

# A number that goes with a power holds for a small sample, and is multiplied by growth(rows) to that power.
_FIRST_STEPS_POWER = 0.2  # the penalty has only a little further to fall with more rows
_SECOND_STEPS_POWER = 0.4  # a hidden layer keeps gaining from steps when there are rows to support it
_TREES_POWER = 0.2  # each tree costs more with more rows, and the ramps have grown finer too
# A gradient's noise is about 1 / √rows, so a penalty in those units says how much noise may enter.
_FIRST_START = 0.4  # in standardized units: only a dominant effect enters at once
_FIRST_END = 0.2  # in noise units: well into overfitting, so that validation chooses the stop
_SECOND_START, _SECOND_HIGHEST_START = 6, 0.2  # in noise and standardized units: the large effects are gone
_SECOND_END = 0.3  # in noise units, as for the first round
_EXTRA_TREES_ROWS = (
    5_000  # with fewer rows the extra trees are cut in proportion, so that their noise stays small
)


@dataclass(frozen=True)
class PortfolioSettings:
    first_steps: int  # for a small sample; more steps lower the penalty more gently, and take longer
    second_steps: int
    second_prior: Prior
    trees: Boosting
    tree_prior: Prior | None  # None takes the trees whole
    effort: float = 1
    without: Sequence[str] = ()  # names of members

    def adjusted(self, effort: float, without: Sequence[str]) -> "PortfolioSettings":
        return replace(self, effort=effort, without=(*self.without, *without))

    def first_schedule(self, n_rows: int) -> Schedule:
        steps = self._steps(self.first_steps * growth(n_rows) ** _FIRST_STEPS_POWER)
        return Schedule(steps, _FIRST_START, _FIRST_END / n_rows**0.5)

    def second_schedule(self, n_rows: int) -> Schedule:
        steps = self._steps(self.second_steps * growth(n_rows) ** _SECOND_STEPS_POWER)
        return Schedule(
            steps, min(_SECOND_HIGHEST_START, _SECOND_START / n_rows**0.5), _SECOND_END / n_rows**0.5
        )

    def boosting(self, n_rows: int) -> Boosting:
        n_trees = self._steps(self.trees.n_trees * growth(n_rows) ** _TREES_POWER)
        return replace(
            self.trees, n_trees=n_trees, extra=self.trees.extra * min(n_rows / _EXTRA_TREES_ROWS, 1)
        )

    def _steps(self, usual: float) -> int:
        return max(round(usual * self.effort), 1)


OUTCOME = PortfolioSettings(
    first_steps=120,
    second_steps=100,
    second_prior=Prior(doubt=1.0),
    # A rival to the networks, which stops a little late since the mixture shrinks it.
    trees=Boosting(n_trees=50, depth=4, rate=0.2, ridge=3, afresh=True, overshoot=1.5),
    # The networks have been chosen on the same validation rows, which therefore flatter them.
    tree_prior=Prior(weight=0.6, rows=30, least=0.08),
)
PROPENSITY = PortfolioSettings(
    first_steps=70,  # fewer, since it usually has far more rows to pay for
    second_steps=35,
    second_prior=Prior(doubt=2.0),  # noise in its tails becomes large weights
    # Overfitted on purpose. What shrinkage leaves out of both models biases the estimate, and noise does not.
    trees=Boosting(n_trees=28, depth=3, rate=0.3, ridge=20, afresh=False, overshoot=2, extra=20),
    tree_prior=None,
    without=(Kinks.name,),  # treatments say too little, row for row, to start afresh
)
