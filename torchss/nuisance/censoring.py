"""Censored labels: each labeled row's follow-up as a signed distribution of its time to the event.

Let G(t | x) be the probability of not being censored before t. At a tie, events come first. A row's weight A(t) is
1 / G(t | x) while it is under observation. It falls to 0 if the row is censored, and stays as it is once the row has
an event or reaches the horizon. Robins and Rotnitzky's (1992) augmented weighting replaces ψ by

    ψ* = A(end) ψ(the row's own time) + Σₖ (A(uₖ) − A(uₖ₊₁)) E[ψ | no event by uₖ, x]

for nodes u₁ < … < u_K, with A(u₀) = 1 and A(u_K₊₁) = A(end). The hazards of the event and of competing events pass
each difference on to the later nodes, so that ψ* is a sum of masses times ψ. The masses add up to 1, may be negative,
and depend on neither ψ nor θ. The last node lies just past the horizon, and takes the competing events too.

E[ψ* | x] is right if G is, whatever the nodes. It is also right if the events' hazards are, up to the nodes' spacing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.rows import Rows
from torchss.errors import Finding, note, warning
from torchss.learners.solvers import center_and_scale
from torchss.nuisance.hazards import RiskSets

N_CHECKPOINTS = 9  # evenly spaced times at which A is kept, to tell how much an unseen event would weigh
_LEAST_UNCENSORED = 0.02  # the floor of a cross-fitted G, so that no row stands for over fifty
_MOST_LOST_SHARE = 0.05  # of an arm, that may have next to no probability of being followed to the horizon
_MOST_NODES = 256  # finer nodes would change the variance by next to nothing
_MEAN_NODES = 48  # enough for the learner's target, since min(y, horizon) has no jumps
_MOST_EXACT_NODES = 2_000  # without covariates, so that the error is Greenwood's to the last digit
_CELLS = 4_000_000  # 32 MB of masses
_CHUNK_CELLS = 250_000  # masses worked out at a time, which bounds the temporary arrays
_MOST_DEVIATIONS = 4.0  # of a covariate, so that one outlier does not get an extreme hazard

_CENSORING, _EVENT, _COMPETING = range(3)  # the status of each kind of ending


@dataclass(frozen=True)
class ArmHazards:
    """One arm's cumulative baseline hazards at its nodes."""

    nodes: np.ndarray  # (K + 1,) times of events, then one just past the horizon
    cumulative: np.ndarray  # (folds, statuses, K); that of censoring is taken just before each node

    def thinned(self, most: int) -> "ArmHazards":
        """The same hazards at no more than this many of the times of events, the last included."""
        n_times = len(self.nodes) - 1
        if n_times <= most:
            return self
        kept = np.arange(1, most + 1) * n_times // most - 1
        return ArmHazards(np.r_[self.nodes[kept], self.nodes[-1]], self.cumulative[:, :, kept])


@dataclass(frozen=True)
class FollowUp:
    """What turns the labeled rows' follow-up into masses. Arrays have one entry for each labeled row."""

    horizon: float
    arms: list[ArmHazards]
    arm: np.ndarray
    fold: np.ndarray
    end: np.ndarray  # of follow-up, and at most the horizon
    y: np.ndarray  # the time of the event, or just past the horizon if none was seen by then
    weight: np.ndarray  # A(end): the inverse probability of censoring weight, which is 0 for a censored row
    risk: np.ndarray  # (rows, statuses) relative risks, out of fold
    at_checkpoints: np.ndarray  # (rows, checkpoints) A
    floor: float  # of G
    restricted: np.ndarray  # the ψ* of min(y, horizon), whose conditional mean is the restricted mean

    @property
    def checkpoints(self) -> np.ndarray:
        return np.linspace(0, self.horizon, N_CHECKPOINTS)

    def masses(self, arm: int, rows: np.ndarray) -> np.ndarray:
        """(rows, K + 1) on the arm's nodes, for these of its rows. Each row has its `weight` on its `y` besides."""
        masses = np.empty((len(rows), len(self.arms[arm].nodes)))
        for chunk in _chunks(self.arms[arm], len(rows)):
            masses[chunk] = self._masses(self.arms[arm], rows[chunk]).T
        return masses

    def restricted_times(self) -> np.ndarray:
        """(rows,) the ψ* of min(y, horizon), on thinned nodes."""
        times = self.weight * self.y.clip(max=self.horizon)
        for arm, of_arm in enumerate(self.arms):
            hazards = of_arm.thinned(_MEAN_NODES)
            rows = np.flatnonzero(self.arm == arm)
            for chunk in _chunks(hazards, len(rows)):
                masses = self._masses(hazards, rows[chunk])
                times[rows[chunk]] += hazards.nodes.clip(max=self.horizon) @ masses
        return times

    def _masses(self, hazards: ArmHazards, rows: np.ndarray) -> np.ndarray:
        """(K + 1, rows) each change A(uₖ) − A(uₖ₊₁), spread over the later nodes by the hazards."""
        fold = self.fold[rows]
        risk = self.risk[rows]
        final = self.weight[rows]
        inverse = _inverse(hazards.cumulative[fold, _CENSORING].T * risk[:, _CENSORING], self.floor)
        weights = np.where(hazards.nodes[:-1, None] <= self.end[rows], inverse, final)
        released = -np.diff(weights, axis=0, prepend=1, append=final[None])

        rises = np.diff(hazards.cumulative, axis=2, prepend=0)
        event = -np.expm1(-rises[fold, _EVENT].T * risk[:, _EVENT])
        goes_on = 1 - event
        if rises[:, _COMPETING].any():
            goes_on = (goes_on + np.expm1(-rises[fold, _COMPETING].T * risk[:, _COMPETING])).clip(min=0)

        masses = np.empty_like(released)
        left = released[0]
        for node in range(len(event)):
            masses[node] = event[node] * left
            left = left * goes_on[node] + released[node + 1]
        masses[-1] = 1 - final - masses[:-1].sum(axis=0)
        return masses


@dataclass(frozen=True)
class FittedFollowUp:
    """The follow-up, with what its censoring models found in each arm."""

    follow_up: FollowUp
    uses_covariates: np.ndarray  # (arms,) whether some fold took a Cox model of censoring
    lost_share: np.ndarray  # (arms,) of the weight, on rows whose G at the horizon is under the floor

    def findings(self, arms: Sequence[object]) -> list[Finding]:
        found = []
        if self.uses_covariates.any():
            found.append(note("censoring_modelled"))
        floor = self.follow_up.floor
        n_floored = int(_is_floored(self.follow_up.weight, floor).sum())
        if self.lost_share.max() > _MOST_LOST_SHARE:
            worst = int(self.lost_share.argmax())
            share = float(self.lost_share[worst])
            found.append(warning("follow_up_unlikely", share=share, floor=floor, in_arm=arms[worst]))
        elif n_floored:
            found.append(note("censoring_clipped", rows=n_floored, floor=floor))
        return found


def fit_follow_up(
    rows: Rows,
    horizon: float,
    weight: np.ndarray,
    fold: np.ndarray | None = None,
    predictors: Sequence[np.ndarray] = (),
) -> FittedFollowUp:
    """Fit the hazards of censoring, of the event and of competing events in each arm.

    A row's hazards come from the other folds, or from all rows if there is no `fold`. Each of the (rows, columns)
    `predictors` enters a hazard if its own score test asks for it. None may be a surrogate, which holds the future.
    """
    time, status = rows.outcome.T
    has_ended = np.where(status == _CENSORING, time < horizon, time <= horizon)
    status = np.where(has_ended, status, -1)
    end = time.clip(max=horizon)
    past = np.nextafter(horizon, np.inf)
    # Events come first, so a row is not at risk of censoring at the time of its event.
    censoring_end = np.where(status > _CENSORING, np.nextafter(end, -np.inf), end)
    x, blocks = _design(predictors, len(rows))
    checkpoints = np.linspace(0, horizon, N_CHECKPOINTS)

    is_cross_fitted = fold is not None
    floor = _LEAST_UNCENSORED if is_cross_fitted else 0.0
    most_nodes = _MOST_NODES
    if fold is None:
        fold = np.zeros(len(rows), dtype=np.int64)
        most_nodes = int(np.clip(_CELLS // len(rows), _MOST_NODES, _MOST_EXACT_NODES))

    order = np.argsort(end, kind="stable")  # once, so that each risk set finds its rows all but sorted
    arms = []
    risk = np.ones((len(rows), 3))
    censoring_at_end = np.zeros(len(rows))
    censoring_at_checkpoints = np.zeros((len(rows), N_CHECKPOINTS))
    uses_covariates = np.zeros(rows.arm.max() + 1, dtype=bool)
    for arm in range(len(uses_covariates)):
        in_arm = rows.arm == arm
        by_end = order[in_arm[order]]
        nodes = _nodes(end[in_arm & (status > _CENSORING)], most_nodes)
        cumulative = np.zeros((fold.max() + 1, 3, len(nodes)))
        for index in range(len(cumulative)):
            held_out = by_end[fold[by_end] == index]
            train = by_end[fold[by_end] != index] if is_cross_fitted else by_end
            train_x = x.take(train, axis=0)
            for kind in np.unique(status[train[has_ended[train]]]).astype(int):
                until = censoring_end if kind == _CENSORING else end
                hazard = RiskSets(until[train], status[train] == kind, weight[train], train_x).tested(blocks)
                risk[held_out, kind] = hazard.risk(x[held_out])
                if kind != _CENSORING:
                    cumulative[index, kind] = hazard.through(nodes)
                    continue
                cumulative[index, kind] = hazard.before(nodes)
                censoring_at_end[held_out] = hazard.before(end[held_out])
                censoring_at_checkpoints[held_out] = hazard.before(checkpoints)
                uses_covariates[arm] |= hazard.coefficients.any()
        arms.append(ArmHazards(np.r_[nodes, past], cumulative))

    final = np.where(status == _CENSORING, 0, _inverse(censoring_at_end * risk[:, _CENSORING], floor))
    inverse = _inverse(censoring_at_checkpoints * risk[:, [_CENSORING]], floor)
    follow_up = FollowUp(
        horizon=float(horizon),
        arms=arms,
        arm=rows.arm,
        fold=fold,
        end=end,
        y=np.where(status == _EVENT, end, past),
        weight=final,
        risk=risk,
        at_checkpoints=np.where(checkpoints <= end[:, None], inverse, final[:, None]),
        floor=floor,
        restricted=np.empty(len(rows)),
    )
    follow_up.restricted[:] = follow_up.restricted_times()
    is_lost = _is_floored(inverse[:, -1], floor)
    lost_share = np.bincount(rows.arm, weight * is_lost) / np.bincount(rows.arm, weight).clip(min=1e-300)
    return FittedFollowUp(follow_up, uses_covariates, lost_share)


def _chunks(hazards: ArmHazards, n_rows: int) -> list[slice]:
    size = _CHUNK_CELLS // min(len(hazards.nodes), _MOST_NODES)
    return [slice(start, start + size) for start in range(0, n_rows, size)]


def _inverse(cumulative_hazard: np.ndarray, floor: float) -> np.ndarray:
    """1 / G, with G no lower than the floor."""
    return np.exp(cumulative_hazard.clip(max=-np.log(max(floor, 1e-300))))


def _is_floored(inverse: np.ndarray, floor: float) -> np.ndarray:
    """Whether each 1 / G is that of the floor, up to rounding."""
    return inverse * floor >= 1 - 1e-9


def _nodes(times: np.ndarray, most: int) -> np.ndarray:
    """The distinct times, or that many of their quantiles."""
    distinct = np.unique(times)
    if len(distinct) <= most:
        return distinct
    return np.unique(np.quantile(times, np.arange(1, most + 1) / most, method="inverted_cdf"))


def _design(predictors: Sequence[np.ndarray], n_rows: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The predictors side by side and standardized, and the columns of each."""
    if not predictors:
        return np.zeros((n_rows, 0)), []
    x = np.hstack(predictors)
    center, scale = center_and_scale(x)
    widths = [predictor.shape[1] for predictor in predictors]
    blocks = np.split(np.arange(x.shape[1]), np.cumsum(widths)[:-1])
    return ((x - center) / scale).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS), blocks
