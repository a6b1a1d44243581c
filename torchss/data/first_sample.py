"""The first wave of labels: a simple or stratified random sample, drawn before any outcome is known.

The strata share the sample equally, which gives a rare stratum, such as the patients with a billing code, far more
than its share. A row's probability is the fraction of its stratum that is drawn.
"""

import numpy as np

from torchss.errors import InputError

_FEWEST_PER_STRATUM = 2  # a spread needs two rows


def first_sample(stratum: np.ndarray, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is chosen, and its probability. `stratum` numbers the rows' strata from 0."""
    sizes = np.bincount(stratum)
    if n > len(stratum):
        raise InputError(f"n={n:,} exceeds the {len(stratum):,} unlabeled rows. Ask for at most that many.")
    if len(sizes) > 1 and n < np.minimum(sizes, _FEWEST_PER_STRATUM).sum():
        raise InputError(f"{n:,} rows are too few for {len(sizes):,} strata. Raise --n, or use fewer strata.")
    counts = np.zeros_like(sizes)
    for done, index in enumerate(
        np.argsort(sizes, kind="stable")
    ):  # a small stratum passes on what it leaves
        counts[index] = min(sizes[index], (n - counts.sum()) // (len(sizes) - done))
    random = np.random.default_rng([seed, 1, len(stratum)])
    chosen = np.zeros(len(stratum), dtype=bool)
    for index, count in enumerate(counts):
        chosen[random.choice(np.flatnonzero(stratum == index), count, replace=False)] = True
    return chosen, (counts / sizes)[stratum]
