"""Whether a propensity remembers the treatments of the unlabeled rows that it was trained on."""

from collections.abc import Sequence

import numpy as np

from torchss.inference.blocks import Block, Split
from torchss.nuisance.propensity import LearnedPropensity

_MOST_GAP = 2.5  # standard errors; a false alarm costs only a little precision
_HARMLESS_GAP = 0.03  # nats a row, which moves a weight by about as many hundredths


def remembers_treatments(split: Split, unlabeled: Sequence[Block]) -> bool:
    """Whether unlabeled rows' arms are predicted better than those of the labeled rows, which stand for everyone."""
    model = split.nuisances.fit.propensity_model
    if not isinstance(model, LearnedPropensity) or model.spare_seed is not None:
        return False
    held_out, trained = _log_chances(split.labeled), _log_chances(unlabeled)
    if not len(trained):
        return False
    labeling = split.nuisances.fit.labeling
    odds = (1 - labeling) / labeling + 1e-12  # these make the labeled rows stand for the unlabeled ones
    share = odds / odds.sum()
    mean = share @ held_out
    variance = share**2 @ (held_out - mean) ** 2 + trained.var() / len(trained)
    return bool(trained.mean() - mean > _HARMLESS_GAP + _MOST_GAP * np.sqrt(variance))


def _log_chances(blocks: Sequence[Block]) -> np.ndarray:
    pieces = [
        block.propensity.gather(1, block.arm.clamp(min=0)[:, None])[block.arm >= 0, 0] for block in blocks
    ]
    return np.log(np.concatenate([piece.cpu().numpy() for piece in pieces]))
