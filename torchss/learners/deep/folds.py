"""One fold's training: its networks, and their stacking with the neighbour graphs."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import softmax

from torchss.learners.deep.encoders import Factories, NetworkRows
from torchss.learners.deep.graph import BLOCKS
from torchss.learners.deep.models import OutcomeNetworks, PretrainedNetwork
from torchss.learners.deep.neighbours import neighbour_sums
from torchss.learners.deep.network import ByArm, Classes, DeepNetwork, arm_means, new_network, standardized
from torchss.learners.deep.stacked_models import Described, FoldStack, fold_scores
from torchss.learners.deep.stacking import LinearScore, stack_classes, stack_outcome, steady_logistic
from torchss.learners.deep.training import EpochSchedule, TrainingTask, seeded, train_network
from torchss.learners.stacked import OutcomeFolds, TrainingFolds
from torchss.runtime.execution import Runtime

_VALIDATION_PARTS = 7  # one of them stops the pretraining and calibrates it, beside the labeled rows
_INNER_PARTS = 3  # each outcome network leaves one out, so that the heads learn from honest predictions
_RIDGE_PARTS = 5
_MOST_KEPT_WEIGHTS = 1_000_000  # of a network; a fold keeps only one outcome network that is larger
_MOST_PAIRED_ROWS = 4_000  # of a fold, in the check of neighbours' residuals


@dataclass(frozen=True)
class FoldTrainer:
    """Trains one fold's pretrained network and its stack, or its outcome networks."""

    factories: Factories
    schedule: EpochSchedule
    rows: NetworkRows
    runtime: Runtime

    def pretrained(
        self, folds: TrainingFolds, fold: int, n_classes: int, hold_out_labeled: bool, described: Described
    ) -> tuple[PretrainedNetwork, FoldStack]:
        """Pretrain on the classes and any surrogates, and stack with the ridge regressions on the validation rows."""
        seen = folds.train[fold]
        seed = folds.seed + fold
        held = _parts(folds.group, seen, _VALIDATION_PARTS, seed) == 0
        weight = folds.weight
        if hold_out_labeled:
            # A validation row stands for all those of its kind, so that the mix is that of the study.
            weight = weight * np.where(held & ~folds.labeled, _VALIDATION_PARTS, 1)
            held = held | folds.labeled
        classes = torch.as_tensor(np.where(seen, folds.target, 0))
        surrogates = None
        if folds.surrogates is not None and folds.surrogates.shape[1]:
            surrogates = ByArm(standardized(folds.surrogates, seen), classes, n_classes)
        validation = np.flatnonzero(seen & held)
        task = TrainingTask(
            self.rows,
            Classes(classes, n_classes, surrogates),
            torch.as_tensor(weight, dtype=torch.float32),
            np.flatnonzero(seen & ~held),
            validation,
        )
        with seeded(seed, self.runtime):
            network = self._new_network(task.objective.n_outputs)
            curve = train_network(network, task, self.schedule, seed, self.runtime, self.runtime.distributed)
        output = network.predict(self.rows[validation], device=self.runtime.network_device)
        logits = output[:, :n_classes].double().numpy()
        # The network's log odds are calibrated by the stack.
        pretrained = PretrainedNetwork(network, torch.eye(n_classes, dtype=torch.float64)[:, 1:], curve)
        if n_classes == 1:
            nothing = LinearScore(np.zeros(0), [np.zeros((block.shape[1], 0)) for block in described.blocks])
            return pretrained, FoldStack(nothing, np.zeros((1, 0)))

        learning = seen & ~folds.labeled if hold_out_labeled else seen
        ridges, held_out = stack_classes(
            [block[learning] for block in described.blocks],
            folds.target[learning],
            n_classes,
            folds.weight[learning],
            _parts(folds.group, learning, _RIDGE_PARTS, seed)[learning],
        )
        ridge_log_odds = ridges(described.blocks)
        ridge_log_odds[learning] = held_out
        scores = np.hstack([logits[:, 1:] - logits[:, :1], ridge_log_odds[validation]])
        coefficients = steady_logistic(scores, folds.target[validation], n_classes, weight[validation])
        return pretrained, FoldStack(ridges, coefficients)

    def neighbour_sums(
        self,
        folds: TrainingFolds,
        fold: int,
        pretrained: PretrainedNetwork,
        stack: FoldStack,
        described: Described,
    ) -> np.ndarray:
        """How alike the residuals of neighbours are, among the rows that this fold left out."""
        n_classes = len(pretrained.calibration)
        rows = np.flatnonzero(~folds.train[fold])[:_MOST_PAIRED_ROWS]
        if len(rows) < 2 or n_classes == 1 or len(described.blocks) == 1:
            return np.zeros((n_classes - 1, 3))
        held_out = described[rows]
        scores, units = fold_scores(pretrained, stack, held_out, self.runtime.network_device)
        probability = softmax(np.pad(scores[:, : n_classes - 1], ((0, 0), (1, 0))), axis=1)
        # Each view's components, and what the network has learned.
        spaces = [*held_out.blocks[1::BLOCKS], (units - units.mean(axis=0)).astype(np.float32)]
        return neighbour_sums(spaces, folds.target[rows], probability, folds.group[rows])

    def outcome_networks(self, outcomes: OutcomeFolds, fold: int) -> tuple[OutcomeNetworks, np.ndarray]:
        """The networks, and for each training row the (rows, arms) means of the one that left it out."""
        folds = outcomes.labeled
        seen = folds.train[fold]
        objective = ByArm(standardized(folds.target, seen), torch.as_tensor(outcomes.arm), outcomes.n_arms)
        part = _parts(folds.group, seen, _INNER_PARTS, folds.seed + fold)
        weight = torch.as_tensor(folds.weight).float()
        networks: list[DeepNetwork] = []
        curves = []
        means = np.zeros((len(seen), outcomes.n_arms))
        for inner in range(part.max() + 1):
            seed = folds.seed + _INNER_PARTS * fold + inner
            task = TrainingTask(
                self.rows,
                objective,
                weight,
                np.flatnonzero(seen & (part != inner)),
                np.flatnonzero(part == inner),
            )
            with seeded(seed, self.runtime):
                network = self._new_network(objective.n_outputs)
                runtime = self.runtime.named(f"part{inner}")
                curves.append(train_network(network, task, self.schedule, seed, runtime, runtime.distributed))
            output = network.predict(self.rows[task.validation], device=self.runtime.network_device)
            means[task.validation] = arm_means(output, outcomes.n_arms)[:, :, 0].numpy()
            n_weights = sum(each.numel() for each in network.parameters() if each.requires_grad)
            n_weights += sum(each.numel() for each in network.pretrained_weights().values())
            if not networks or n_weights <= _MOST_KEPT_WEIGHTS:
                networks.append(network)
            del network  # before the next is built
        return OutcomeNetworks(networks, curves), means[seen]

    def _new_network(self, n_outputs: int) -> DeepNetwork:
        return new_network(self.factories, self.rows, n_outputs, self.schedule.batch_size)


def stacked_means(
    outcomes: OutcomeFolds, fold: int, blocks: list[np.ndarray]
) -> tuple[LinearScore, np.ndarray]:
    """Each arm's mean from these blocks of the fold's training rows, and its values on them."""
    folds = outcomes.labeled
    seen = folds.train[fold]
    y = standardized(folds.target, seen)[seen, 0].double().numpy()
    part = _parts(folds.group, seen, _RIDGE_PARTS, folds.seed + fold)[seen]
    return stack_outcome(blocks, y, outcomes.arm[seen], outcomes.n_arms, folds.weight[seen], part)


def _parts(group: np.ndarray, seen: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A part for each seen row that keeps groups whole, and -1 for the others."""
    labels, codes = np.unique(group[seen], return_inverse=True)
    part = np.full(len(seen), -1)
    part[seen] = np.random.default_rng(seed).permutation(len(labels))[codes] % count
    return part
