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
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from torchss.data.rows import Rows
from torchss.errors import Finding, note, warning
from torchss.learners.solvers import center_and_scale
from torchss.nuisance.hazards import Hazard, RiskSets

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
_NO_ENDING = -1  # the status of a row that is still under observation at the horizon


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

    def with_restricted_times(self) -> "FollowUp":
        """A copy whose `restricted` is worked out from the other fields, on thinned nodes."""
        times = self.weight * self.y.clip(max=self.horizon)
        for arm, of_arm in enumerate(self.arms):
            hazards = of_arm.thinned(_MEAN_NODES)
            rows = np.flatnonzero(self.arm == arm)
            for chunk in _chunks(hazards, len(rows)):
                masses = self._masses(hazards, rows[chunk])
                times[rows[chunk]] += hazards.nodes.clip(max=self.horizon) @ masses
        return replace(self, restricted=times)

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
    uses_covariates: bool  # whether some fold took a Cox model of censoring
    lost_share: np.ndarray  # (arms,) of the weight, on rows whose G at the horizon is under the floor
    n_limited: int  # rows whose relative risk of censoring was lowered to what the training rows support

    def findings(self, arms: Sequence[object]) -> list[Finding]:
        found = []
        if self.uses_covariates:
            found.append(note("censoring_modelled"))
        if self.n_limited:
            found.append(note("censoring_limited", rows=self.n_limited))
        floor = self.follow_up.floor
        n_floored = int(_is_floored(self.follow_up.weight, floor).sum())
        if self.lost_share.max() > _MOST_LOST_SHARE:
            worst = int(self.lost_share.argmax())
            share = float(self.lost_share[worst])
            found.append(warning("follow_up_unlikely", share=share, floor=floor, in_arm=arms[worst]))
        elif n_floored:
            found.append(note("censoring_clipped", rows=n_floored, floor=floor))
        return found


@dataclass(frozen=True)
class _Endings:
    """How and when each row's follow-up ended, with what a model of the hazards reads."""

    end: np.ndarray  # at most the horizon
    status: np.ndarray
    weight: np.ndarray
    x: np.ndarray  # (rows, columns) standardized
    blocks: list[np.ndarray]  # the columns that are tested together

    def risk_sets(self, rows: np.ndarray, kind: int) -> RiskSets:
        """Of these rows, for one kind of ending."""
        end = self.end[rows]
        status = self.status[rows]
        if kind == _CENSORING:
            # Events come first, so a row is not at risk of censoring at the time of its event.
            end = np.where(status > _CENSORING, np.nextafter(end, -np.inf), end)
        return RiskSets(end, status == kind, self.weight[rows], self.x.take(rows, axis=0))


@dataclass(frozen=True)
class _FoldHazards:
    """One arm's hazards in one fold, and the relative risks of the rows that they are used for."""

    rows: np.ndarray
    by_status: list[Hazard]
    risk: np.ndarray  # (rows, statuses)
    unlimited_risk: np.ndarray  # (rows,) of censoring, as the Cox model has it

    @staticmethod
    def of(endings: _Endings, train: np.ndarray, rows: np.ndarray) -> "_FoldHazards":
        x = endings.x[rows]
        by_status = [Hazard.zero(x.shape[1])] * 3
        risk = np.ones((len(rows), 3))
        for kind in np.setdiff1d(endings.status[train], _NO_ENDING).astype(int):
            risk_sets = endings.risk_sets(train, kind)
            by_status[kind] = risk_sets.tested(endings.blocks)
            if kind == _CENSORING:  # the only hazard that becomes a weight
                risk[:, kind] = risk_sets.supported_risk(by_status[kind], x)
            else:
                risk[:, kind] = by_status[kind].risk(x)
        return _FoldHazards(rows, by_status, risk, by_status[_CENSORING].risk(x))

    @property
    def censoring(self) -> Hazard:
        return self.by_status[_CENSORING]

    def cumulative(self, nodes: np.ndarray) -> np.ndarray:
        """(statuses, nodes) as `ArmHazards` keeps them."""
        events = [self.by_status[kind].through(nodes) for kind in (_EVENT, _COMPETING)]
        return np.stack([self.censoring.before(nodes), *events])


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
    status = np.where(has_ended, status, _NO_ENDING)
    end = time.clip(max=horizon)
    past = np.nextafter(horizon, np.inf)
    endings = _Endings(end, status, weight, *_design(predictors, len(rows)))
    by_arm = [_fit_arm(endings, rows.arm == arm, fold) for arm in range(rows.arm.max() + 1)]

    floor = _LEAST_UNCENSORED
    most_nodes = _MOST_NODES
    if fold is None:
        fold = np.zeros(len(rows), dtype=np.int64)
        floor = 0.0
        most_nodes = int(np.clip(_CELLS // len(rows), _MOST_NODES, _MOST_EXACT_NODES))

    arms = []
    for arm, folds in enumerate(by_arm):
        nodes = _nodes(end[(rows.arm == arm) & (status > _CENSORING)], most_nodes)
        cumulative = np.stack([hazards.cumulative(nodes) for hazards in folds])
        arms.append(ArmHazards(np.r_[nodes, past], cumulative))

    checkpoints = np.linspace(0, horizon, N_CHECKPOINTS)
    risk = np.ones((len(rows), 3))
    unlimited_risk = np.ones(len(rows))
    censoring_at_end = np.zeros(len(rows))
    censoring_at_checkpoints = np.zeros((len(rows), N_CHECKPOINTS))
    for hazards in chain.from_iterable(by_arm):
        risk[hazards.rows] = hazards.risk
        unlimited_risk[hazards.rows] = hazards.unlimited_risk
        censoring_at_end[hazards.rows] = hazards.censoring.before(end[hazards.rows])
        censoring_at_checkpoints[hazards.rows] = hazards.censoring.before(checkpoints)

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
        restricted=np.empty(0),
    ).with_restricted_times()

    # By the unlimited risks, since the limit would hide the very rows that are never followed for long.
    is_lost = _is_floored(_inverse(censoring_at_checkpoints[:, -1] * unlimited_risk, floor), floor)
    return FittedFollowUp(
        follow_up,
        uses_covariates=any(hazards.censoring.coefficients.any() for hazards in chain.from_iterable(by_arm)),
        lost_share=np.bincount(rows.arm, weight * is_lost) / np.bincount(rows.arm, weight).clip(min=1e-300),
        n_limited=int((risk[:, _CENSORING] < unlimited_risk).sum()),
    )


def _fit_arm(endings: _Endings, in_arm: np.ndarray, fold: np.ndarray | None) -> list[_FoldHazards]:
    """Each fold's hazards from the arm's other folds, or without folds one set of hazards from all its rows."""
    rows = np.flatnonzero(in_arm)
    rows = rows[np.argsort(endings.end[rows], kind="stable")]  # once, so that risk sets are all but sorted
    if fold is None:
        return [_FoldHazards.of(endings, rows, rows)]
    return [
        _FoldHazards.of(endings, rows[fold[rows] != index], rows[fold[rows] == index])
        for index in range(fold.max() + 1)
    ]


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
