"""Fit.choose_labels: solve the estimand, and plan the next labels from its influence values."""

import numpy as np
import pandas as pd

from torchss.api.answers import answer
from torchss.api.contents import Contents
from torchss.display.sentences import warning_sentences
from torchss.errors import emit
from torchss.estimands.base import Estimand
from torchss.inference.estimation import solve_estimands
from torchss.selection.candidates import refuse_impossible_choice
from torchss.selection.choice import choose_rows


def plan_labels(contents: Contents, n: int, estimand: Estimand, seed: int) -> pd.DataFrame:
    refuse_impossible_choice(contents.study, contents.fits[0], contents.settings.labeling == "estimate", n)
    (solution,) = solve_estimands(
        [estimand], contents.splits, None, None, False, contents.settings, contents.runtime
    )
    estimates, findings = answer(contents, solution, plain=False)
    plan = choose_rows(contents.splits[0], solution.targets, estimates, n, seed, contents.runtime)
    emit(warning_sentences(findings))
    frame = pd.DataFrame({"chosen": plan.chosen, "labeling": plan.labeling})
    # Lists, because pandas compares attrs when it joins frames.
    frame.attrs = {
        "names": list(estimates.names),
        "width": np.ptp(estimates.limits(), axis=1).tolist(),
        "expected_width": plan.expected_width.tolist(),
        "random_width": plan.random_width.tolist(),
    }
    return frame
