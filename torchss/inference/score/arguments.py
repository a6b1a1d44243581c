"""The argument x of ψ(y, x, θ): covariates, or columns that the fit supplies, such as an instrument's uptake."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchss.errors import Finding, warning
from torchss.estimands.supplied import LaterEvent
from torchss.inference.blocks import PILOT_ROWS, Block, Split
from torchss.inference.variance.estimate import JointEstimate
from torchss.nuisance.auxiliary import EventModel, fit_event
from torchss.nuisance.settings import Settings
from torchss.runtime.devices import as_tensor, to_device
from torchss.runtime.execution import Runtime


class Argument(ABC):
    """A way to get ψ's x for any block. It holds no rows, so it can go to a worker."""

    @abstractmethod
    def observed(self, block: Block) -> Tensor:
        """(rows, columns)."""

    def observed_in(self, block: Block, arm: int) -> Tensor:
        """The same, were every row in this arm. It does not read a row's own treatment."""
        return self.observed(block)

    def expected(self, block: Block, arm: int) -> Tensor:
        """Its mean in an arm, given the covariates alone."""
        return self.observed(block)

    def widened(self, joint: JointEstimate, arms: Sequence[int]) -> JointEstimate:
        """With the error of having learned these columns, for parameters of these arms."""
        return joint

    def warnings(self) -> list[Finding]:
        return []


@dataclass(frozen=True)
class Covariates(Argument):
    """A function of the covariates."""

    features: Callable[[Tensor], Tensor]

    def observed(self, block: Block) -> Tensor:
        return self.features(block.inputs.x)


@dataclass(frozen=True)
class ModelledEvent(Argument):
    """An event that follows the treatment. ψ is linear in it, so φ takes its probability in its place."""

    event: LaterEvent
    model: EventModel

    @staticmethod
    def of(split: Split, event: LaterEvent, settings: Settings, runtime: Runtime) -> "ModelledEvent":
        """Every row of the split must have a fold."""
        pilot = split.study.unlabeled.sample[:PILOT_ROWS]
        model = fit_event(split.study, split.nuisances.fit, pilot, event.happened, settings, runtime)
        return ModelledEvent(event, to_device(model, split.nuisances.device))

    def observed(self, block: Block) -> Tensor:
        happened = self.event.happened(block.rows.s).astype(float)
        return as_tensor(happened, block.inputs.device)[:, None]

    def expected(self, block: Block, arm: int) -> Tensor:
        def probability() -> Tensor:
            return self.model.probability(block.inputs, block.fold, arm)[:, None]

        return block.inputs.kept((self.event, arm), probability)

    def warnings(self) -> list[Finding]:
        if self.model.is_fallback:
            return [warning("lost_learner", column=self.event.name)]
        return []
