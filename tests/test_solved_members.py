"""The default learner's members that are solved for: the ridge, the stepwise regression and the Gaussian process."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal, norm

import torchss
from torchss.learners import Linear, Networks
from torchss.learners.models import DeviceInputs
from torchss.learners.networks import process, ridge, shape, stepwise
from torchss.learners.networks.members import BY_NAME, MemberInputs, normal_scores
from torchss.learners.networks.mixture import Prior, _stacking_weights
from torchss.learners.networks.working import WorkingRows

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def process_rows(n_rows=30):
    random = np.random.default_rng(0)
    in_arm = np.eye(2)[random.integers(2, size=n_rows)]
    columns = [random.normal(size=(n_rows, 2)), random.normal(size=(n_rows, 3)), in_arm]
    columns += [random.normal(size=n_rows), random.uniform(0.5, 2, n_rows)]
    return process._Rows(*map(torch.tensor, columns))


def kernel_by_hand(rows, logarithms, arm=None):
    """The prior covariance between the rows, the first of each pair moved to `arm` if that is given."""
    values = np.exp(logarithms)
    scores, z, in_arm = rows.scores.numpy(), rows.z.numpy(), rows.in_arm.numpy()
    distances = cdist(scores * values[7:], scores * values[7:], "sqeuclidean")
    kernels = [1 / (1 + distances / 2), scores @ scores.T / 2, z @ z.T / 3]
    same = in_arm @ in_arm.T if arm is None else np.tile(in_arm[:, arm], (len(z), 1))
    return same + sum((a + b * same) * k for a, b, k in zip(values[:3], values[3:6], kernels, strict=True))


def covariance_by_hand(rows, logarithms):
    return kernel_by_hand(rows, logarithms) + np.diag(np.exp(logarithms[6]) / rows.weight.numpy())


LOGARITHMS = np.random.default_rng(1).normal(-0.5, 0.5, 9)


def test_the_gradient_of_the_marginal_likelihood_matches_finite_differences(monkeypatch):
    monkeypatch.setattr(process, "_NUGGET", 0)
    rows = process_rows()

    def likelihood(logarithms):
        return multivariate_normal(cov=covariance_by_hand(rows, logarithms)).logpdf(rows.response)

    steps = 1e-5 * np.eye(9)
    expected = [(likelihood(LOGARITHMS + step) - likelihood(LOGARITHMS - step)) / 2e-5 for step in steps]
    gradient, information = process._likelihood_derivatives(
        rows, process._Hyperparameters(torch.tensor(LOGARITHMS))
    )
    np.testing.assert_allclose(gradient, expected, atol=1e-6)

    inverse = np.linalg.inv(covariance_by_hand(rows, LOGARITHMS))
    slopes = [
        (covariance_by_hand(rows, LOGARITHMS + step) - covariance_by_hand(rows, LOGARITHMS - step)) / 2e-5
        for step in steps
    ]
    directions = np.array(slopes) @ inverse @ rows.response.numpy()
    np.testing.assert_allclose(information, directions @ inverse @ directions.T / 2, atol=1e-6)


@pytest.mark.parametrize("n_centers", [30, 35])
def test_each_network_predicts_the_posterior_mean_given_its_own_rows(n_centers, monkeypatch):
    monkeypatch.setattr(process, "_NUGGET", 0)
    rows = process_rows()
    rows.z[:, :2] = rows.scores
    found = process._Hyperparameters(torch.tensor(LOGARITHMS))
    left_out = torch.stack([torch.arange(30) % 3 == 0, torch.zeros(30, dtype=torch.bool)])
    identity = torch.tensor([[-9.0, 9.0]] * 2)
    fixed = {"covariates": torch.arange(2), "knots": identity, "at_knots": identity}
    weights = process._as_weights(
        rows, found, process._dual_coefficients(rows, found, left_out), n_centers, fixed
    )

    covariance = covariance_by_hand(rows, LOGARITHMS)
    for arm in (0, 1):
        of_arm = {name: value[arm] for name, value in weights.items()}
        outputs = BY_NAME["process"].compute(of_arm, MemberInputs(rows.z.T.float()))
        for output, seen in zip(outputs, ~left_out.numpy(), strict=True):
            alpha = np.linalg.solve(covariance[np.ix_(seen, seen)], rows.response.numpy()[seen])
            np.testing.assert_allclose(
                output, kernel_by_hand(rows, LOGARITHMS, arm)[:, seen] @ alpha, atol=1e-4
            )


def test_fewer_centers_give_nearly_the_same_function():
    random = np.random.default_rng(0)
    points = random.normal(size=(2, 200))
    heights = random.normal(size=200)
    centers, fewer = process._on_centers(torch.tensor(points), torch.tensor(heights)[None, None], 100)
    whole = 1 / (1 + cdist(points.T, points.T, "sqeuclidean") / 2) @ heights
    part = 1 / (1 + cdist(points.T, centers.T, "sqeuclidean") / 2) @ fewer[0, 0].numpy()
    assert np.std(part - whole) < 0.05 * np.std(whole)


def test_normal_scores_undo_a_skewed_transform():
    latent = norm.ppf((np.arange(2000) + 0.5) / 2000)
    z = torch.tensor(np.exp(latent))[None]
    np.testing.assert_allclose(normal_scores(z, *process._score_tables(z))[0], latent, atol=0.1)


def working_rows(z, arm, response):
    """One fold with one network."""
    return WorkingRows(
        features=torch.tensor(z),
        in_arm=torch.tensor(np.eye(arm.max() + 1)[arm].T),
        response=torch.tensor(response)[None],
        weight=torch.ones(1, 1, len(arm), dtype=torch.float64),
        residual_variance=torch.ones(1, dtype=torch.float64),
    )


def test_the_ridges_variances_maximize_the_marginal_likelihood(monkeypatch):
    monkeypatch.setattr(ridge, "_EVIDENCE", 1.0)
    monkeypatch.setattr(ridge, "_UPDATES", 200)
    random = np.random.default_rng(0)
    z = random.normal(size=(8, 80))
    arm = np.arange(80) % 2
    y = (z * (3 * random.normal(size=(8, 1)) + random.normal(size=(8, 2))[:, arm])).sum(0) + random.normal(
        size=80
    )
    same = arm[:, None] == arm

    def minus_log_likelihood(logarithms):
        shared, *own, noise = np.exp(logarithms)
        covariance = z.T @ z * (shared + same * np.array(own)[arm]) + 10 * same + noise * np.eye(80)
        return -multivariate_normal(cov=covariance).logpdf(y)

    shared, *own, noise = np.exp(minimize(minus_log_likelihood, np.zeros(4)).x)
    design = np.vstack([np.ones(80), z])
    gram = torch.tensor(np.array([design[:, arm == a] @ design[:, arm == a].T for a in (0, 1)]))[None]
    moment = torch.tensor(np.array([design[:, arm == a] @ y[arm == a] for a in (0, 1)]))[None]
    blocks = [ridge._Block(torch.arange(8), 1)]
    prior, found_noise = ridge._estimate_variances(gram, moment, working_rows(z, arm, y), blocks)
    np.testing.assert_allclose(prior[0, 1], shared + np.diag(own), rtol=1e-2)
    assert found_noise.item() == pytest.approx(noise, rel=1e-2)


def test_the_screen_finds_the_covariates_that_predict_the_treatment():
    random = np.random.default_rng(0)
    z = random.normal(size=(40, 4000)).astype(np.float32)
    arm = random.random(4000) < norm.cdf(0.6 * z[3] - 0.3 * z[7])
    screen = ridge.TreatmentScreen.fit(torch.tensor(z), torch.tensor(arm).long())
    assert screen.predicts_treatment[[3, 7]].all() and screen.predicts_treatment.sum() <= 3
    np.testing.assert_allclose(screen.directions[0, [3, 7]], np.array([2, -1]) / 5**0.5, atol=0.05)


def test_an_index_on_a_rare_indicator_does_not_blow_up_the_ridge():
    weights = {"bias": torch.zeros(1, 1), "slopes": torch.zeros(1, 1), "on_indices": torch.ones(1, 2)}
    weights["directions"] = torch.full((1, 1, 1), 5.0)
    found = BY_NAME["ridge"].compute(weights, MemberInputs(torch.tensor([[0.4, 4.0]])))
    np.testing.assert_allclose(found[0], [2 + 0.7 * 3, 4 + 0.7 * 15], rtol=1e-6)


def test_the_searchs_gains_are_those_of_least_squares(monkeypatch):
    monkeypatch.setattr(stepwise, "_RIDGE", 0)
    random = np.random.default_rng(0)
    values, parents, terms = (random.normal(size=(count, 25)) for count in (4, 2, 2))
    y = random.normal(size=25)
    search = stepwise._Search(torch.tensor(values), torch.tensor(y), torch.ones(1, 25, dtype=torch.float64))
    for parent, term in zip(parents, terms, strict=True):
        search.add_term(torch.tensor(term)[None])
        search.add_parents(torch.tensor(parent)[None, None])

    def squares(*columns):
        return np.linalg.lstsq(np.column_stack([*terms, *columns]), y)[1][0]

    expected = [[squares() - squares(parent * value) for value in values] for parent in parents]
    np.testing.assert_allclose(search.gains()[0], expected)


def test_the_stepwise_regression_places_a_jump_between_its_rough_cuts():
    random = np.random.default_rng(0)
    z = random.normal(size=(3, 250))
    arm = np.arange(250) % 2

    def mean(arm):
        return 3 * (z[0] > 0.37) * z[1] + 2 * arm * z[2]

    rows = working_rows(z, arm, mean(arm) + 0.05 * random.normal(size=250))
    for index, weights in enumerate(stepwise.fit_stepwise(rows, 3, torch.arange(3)[None])):
        output = BY_NAME["stepwise"].compute(weights, MemberInputs(torch.tensor(z).float()))[0]
        assert np.mean((output.numpy() - mean(index)) ** 2) < 0.02  # of a variance of 3 or more


def test_a_member_pays_for_its_optimism():
    output = np.random.default_rng(0).normal(size=50)
    problem = np.column_stack([output, 0.8 * output])
    expected = 0.8 - BY_NAME["process"].optimism / (output @ output)
    assert _stacking_weights(problem, [BY_NAME["process"]], Prior()) == pytest.approx([expected], abs=1e-3)
    assert _stacking_weights(problem, [BY_NAME["ridge"]], Prior()) == pytest.approx([0.8], abs=1e-3)


@pytest.mark.parametrize(
    ("member", "n_covariates", "surface"),
    [
        ("stepwise", 4, lambda x, t: 4 * (x[0] > 0) * (x[1] > -0.5) + 2 * t * x[2]),
        ("process", 3, lambda x, t: 3 * np.sin(x[0] + x[1] * x[2] / 2) + 3 * np.exp(-(x**2).sum(0) / 4)),
        ("ridge", 200, lambda x, t: x[:8].sum(0) + x[:8].sum(0) ** 2 / 8),
    ],
)
def test_a_member_learns_what_it_is_for(member, n_covariates, surface):
    random = np.random.default_rng(0)
    x = random.normal(size=(n_covariates, 3300))
    t = (random.random(3300) < norm.cdf(x[:8].sum(0) / 5)).astype(int)
    n_labeled = 120 if member == "ridge" else 300
    y = np.where(np.arange(3300) < n_labeled, surface(x, t) + 0.5 * random.normal(size=3300), np.nan)
    data = pd.DataFrame(x.T).add_prefix("x").assign(t=t, y=y)

    def error(without):
        fit = torchss.fit(
            data, "y", "t", propensity_model=0.5, outcome_model=Networks(without=without), n_folds=3
        )
        return np.mean((fit.predictions()["outcome[1]"] - surface(x, 1)[:n_labeled]) ** 2)

    assert error([]) < 0.7 * error([member])


@pytest.mark.parametrize("n_arms", [2, 6])
def test_an_exactly_linear_outcome_is_recovered_among_awkward_covariates(n_arms):
    random = np.random.default_rng(0)
    x = random.uniform(size=180)
    t = np.arange(180) % n_arms
    data = pd.DataFrame({"x": x, "copy": 2 * x, "rare": np.arange(180) == 0, "t": t, "y": 5 * x + t})
    fit = torchss.fit(data, "y", "t", propensity_model=1 / n_arms, outcome_model=Networks(0.3), n_folds=3)
    np.testing.assert_allclose(fit.estimate(torchss.ATE()).estimate, np.arange(1, n_arms), atol=0.01)


def test_rows_predicted_fold_by_fold_get_what_all_folds_at_once_would_give(monkeypatch):
    data = torchss.datasets.simulate(120, 1200, p=3, outcome="c").data

    fit = torchss.fit(data, "y", "t", propensity_model=Linear(), outcome_model=Networks(0.2), n_folds=3)
    (cross_fit,) = torchss.api.fitted.contents_of(fit).fits
    assert cross_fit.unlabeled_fold_seed is not None
    models = cross_fit.models["outcome"]
    study = torchss.api.fitted.contents_of(fit).study
    inputs = DeviceInputs(study.schema.inputs(study.unlabeled.sample), torch.device("cpu"))
    share = (torch.arange(1200) % 3 == torch.arange(3)[:, None]).double()
    by_fold = models[0].predict_arms(models, inputs, share)
    monkeypatch.setattr(shape, "_FEWEST_SORTED_ROWS", 10_000)
    for found, expected in zip(by_fold, models[0].predict_arms(models, inputs, share), strict=True):
        np.testing.assert_allclose(found.mean, expected.mean, atol=1e-4)
        np.testing.assert_allclose(found.node_weights(), expected.node_weights(), atol=1e-4)
