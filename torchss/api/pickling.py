"""Whether a fit could be saved, asked before it is trained."""

from typing import Any

from torchss.learners.choice import as_learner
from torchss.storage.layouts.models import needs_pickle


def saves_only_by_pickle(model: Any, argument: str) -> bool:
    return needs_pickle(as_learner(model, argument))
