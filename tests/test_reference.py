"""The engine against the paper's formulas in NumPy, and against DoubleML."""

import doubleml
import numpy as np
import pytest
from conftest import linear_fit, moments_psi, simulated, warns
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import torchss

N_LABELED, N_FOLDS = 400, 4
SITUATIONS = ["many unlabeled", "few unlabeled", "none unlabeled", "treatment unseen"]


def logistic(design, target):
    beta = np.zeros(design.shape[1])
    for _ in range(30):
        chance = expit(design @ beta)
        beta += np.linalg.solve(design.T * chance * (1 - chance) @ design, design.T @ (target - chance))
    return beta


class Paper:
    """Equations ss_ate, ss_qte and EE_one_step for one arm, with parametric nuisance models."""

    def __init__(self, situation):
        n_unlabeled = {"many unlabeled": 4000, "none unlabeled": 0}.get(situation, 700)
        data = simulated(N_LABELED, n_unlabeled, outcome="b").assign(fold=lambda d: d.index % N_FOLDS)
        if situation == "treatment unseen":
            data["t"] = data["t"].where(data["y"].notna())
        self.fit = linear_fit(data, folds="fold")
        self.x = np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
        self.y, self.t, self.fold = (data[name].to_numpy() for name in ("y", "t", "fold"))
        self.labeled = ~np.isnan(self.y)
        self.pi = np.full(len(data), np.nan)
        for k in range(N_FOLDS):
            held = self.labeled & (self.fold == k)
            train = ~self.labeled if situation == "many unlabeled" else ~held & ~np.isnan(self.t)
            self.pi[held] = expit(self.x[held] @ logistic(self.x[train], self.t[train]))

    def weights(self, arm):
        return np.where(self.labeled & (self.t == arm), 1 / (self.pi if arm else 1 - self.pi), 0)

    def regress(self, arm, target, binary=False):
        result = np.zeros(len(target))
        for k in range(N_FOLDS):
            train = self.labeled & (self.t == arm) & (self.fold != k)
            if binary:
                fitted = expit(self.x @ logistic(self.x[train], target[train]))
            else:
                fitted = self.x @ np.linalg.lstsq(self.x[train], target[train], rcond=None)[0]
            result += np.where(self.labeled, fitted * (self.fold == k), fitted / N_FOLDS)
        return result

    def score(self, arm, psi, phi):
        return phi + self.weights(arm) / self.labeled.mean() * np.nan_to_num(psi - phi)

    def mean(self, arm):
        g = self.score(arm, self.y, self.regress(arm, self.y))
        return g.mean(keepdims=True), (g - g.mean())[:, None]

    def quantile(self, arm, tau):
        w = self.weights(arm)
        y, w = self.y[w > 0], w[w > 0] / w.sum()
        start = min(value for value in y if w[y <= value].sum() >= tau)
        mass = 2.5 * (w @ w) ** (1 / 3) * (1 / tau / (1 - tau) - 3) ** -0.25 * np.sqrt(tau * (1 - tau))
        width = brentq(lambda h: 0.75 * w @ (1 - ((y - start) / h) ** 2).clip(0) - mass, 1e-6, 50, xtol=1e-14)
        phi = self.regress(arm, (self.y < start) * 1.0, binary=True) - tau
        theta = start - self.score(arm, (self.y < start) - tau, phi).mean() * width / mass
        return np.array([theta]), -self.score(arm, (self.y < theta) - tau, phi)[:, None] * width / mass

    def moments(self, arm):
        w, y = self.weights(arm), np.nan_to_num(self.y)
        mean = np.average(y, weights=w)
        start = np.array([mean, np.average((y - mean) ** 2, weights=w)])
        m, second = self.regress(arm, y), self.regress(arm, (y - mean) ** 2 - start[1])

        def g(a, b):
            return np.column_stack([self.score(arm, y - a, m - a), self.score(arm, (y - a) ** 2 - b, second)])

        # H is minus the identity, except that the first row is exact and the weights do not cancel in it.
        theta = start + g(*start).mean(axis=0)
        return theta, g(*theta)


@pytest.fixture(scope="module", params=SITUATIONS)
def paper(request):
    return Paper(request.param)


@pytest.mark.parametrize(
    ("estimand", "transcription"),
    [
        (torchss.ATE(), Paper.mean),
        (torchss.QTE(0.5), lambda paper, arm: paper.quantile(arm, 0.5)),
        (torchss.QTE(0.3), lambda paper, arm: paper.quantile(arm, 0.3)),
        (torchss.ZEstimand(moments_psi, [0, 1]), Paper.moments),
    ],
)
@pytest.mark.filterwarnings(
    "ignore::torchss.TorchssWarning"
)  # the error of this outcome's variance is skewed
def test_matches_numpy(paper, estimand, transcription):
    result = paper.fit.estimate(estimand)
    (control, control_influence), (treated, treated_influence) = (transcription(paper, arm) for arm in (0, 1))
    for ours, theta, influence in [
        (result, treated - control, treated_influence - control_influence),
        (result.arms[1], treated, treated_influence),
    ]:
        np.testing.assert_allclose(ours.estimate, theta, rtol=0, atol=1e-8)
        cov = np.cov(influence, rowvar=False, ddof=0) / len(influence)
        np.testing.assert_allclose(ours.cov, np.atleast_2d(cov), rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")  # one row dominates the treated arm taken alone
def test_pseudo_supervised_estimate_and_paper_variance():
    paper = Paper("many unlabeled")
    m, rows = paper.regress(1, paper.y), paper.labeled
    residual = (paper.weights(1) * (paper.y - m))[rows]
    result = paper.fit.estimate(torchss.Mean(), arm=1, variance="paper")
    assert result.std_error[0] == pytest.approx(residual.std() / np.sqrt(N_LABELED), abs=1e-8)
    assert result.labeled_only.estimate[0] == pytest.approx((m[rows] + residual).mean(), abs=1e-8)
    assert result.labeled_only.std_error[0] == pytest.approx(
        (m[rows] + residual).std() / N_LABELED**0.5, abs=1e-8
    )


def test_without_treatment_and_with_a_known_propensity():
    paper = Paper("few unlabeled")
    data = simulated(N_LABELED, 700, outcome="b").assign(fold=paper.fold)
    paper.pi[:] = 0.4
    with warns("imbalance"):  # these data were not randomized
        trial = linear_fit(data, folds="fold", propensity_model=0.4).estimate(torchss.ATE())
    assert trial.estimate == pytest.approx(paper.mean(1)[0] - paper.mean(0)[0], abs=1e-8)
    paper.pi[:], paper.t = 1, np.ones(len(data))
    plain = linear_fit(data.drop(columns="t"), treatment=None, folds="fold").estimate(torchss.Mean())
    assert plain.estimate == pytest.approx(paper.mean(1)[0], abs=1e-8)
    assert not plain.arms


@pytest.mark.parametrize(("estimand", "score"), [("ATE", "ATE"), ("ATT", "ATTE")])
def test_matches_doubleml_without_unlabeled_rows(estimand, score):
    data = simulated(500, 0, outcome="c").assign(fold=lambda d: d.index % 5)
    table = doubleml.DoubleMLData(data, "y", "t", ["x1", "x2", "x3"])
    peer = doubleml.DoubleMLIRM(
        table, LinearRegression(), LogisticRegression(), score=score, draw_sample_splitting=False
    )
    peer.set_sample_splitting(
        [(np.flatnonzero(data.fold != k), np.flatnonzero(data.fold == k)) for k in range(5)]
    )
    peer.fit()
    fit = torchss.fit(
        data, "y", "t", propensity_model=LogisticRegression(), outcome_model=LinearRegression(), folds="fold"
    )
    result = fit.estimate(getattr(torchss, estimand)())
    np.testing.assert_allclose([result.estimate, result.std_error], [peer.coef, peer.se], rtol=1e-8)
