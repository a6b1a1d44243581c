"""Deep on small problems with a known truth."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_same
from torch import nn

import torchss
from torchss import EstimationError, InputError
from torchss.learners import Deep, Inputs, Networks
from torchss.learners.stacked import TrainingFolds
from torchss.runtime.execution import Runtime

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
ATE = torchss.ATE()


@pytest.fixture
def quick_heads(monkeypatch):
    """Brief training of the heads, for tests of which rows reach which network."""
    monkeypatch.setattr("torchss.learners.deep.learner._HEAD", Networks(0.1, without=["trees"]))


def study(n=240, size=1200, seed=0):
    """A bright square confounds: the crude difference is 1.8, and every effect is 1."""
    random = np.random.default_rng(seed)
    severe, scans = random.random(size) < 0.5, random.random((size, 1, 6, 6)).astype(np.float32)
    scans[severe, :, 1:4, 1:4] += 1
    t = (random.random(size) < np.where(severe, 0.7, 0.3)) * 1
    y = t + 2 * severe + 0.5 * random.standard_normal(size)
    data = pd.DataFrame(
        {"y": np.where(np.arange(size) < n, y, np.nan), "t": t, "age": random.normal(size=size)}
    )
    return data.assign(scan=list(scans)), severe


def cnn():
    return nn.Sequential(nn.Conv2d(1, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten(), nn.LazyLinear(4))


def deep_fit(data, deep=None, **options):
    deep = deep or Deep({"scan": cnn}, max_epochs=6)
    return torchss.fit(
        data,
        "y",
        **{"treatment": "t", "propensity_model": deep, "outcome_model": deep, "n_folds": 2} | options,
    )


@pytest.fixture(scope="module")
def fit():
    return deep_fit(study(size=3000)[0])


def test_the_image_is_adjusted_for_and_no_estimand_retrains(fit, monkeypatch):
    monkeypatch.delattr("lightning.Trainer.fit")
    for result in fit.estimate([ATE, torchss.QTE(0.25), torchss.ATT()]):
        assert abs(result.estimate[0] - 1) < 3 * result.std_error[0] < 0.55
    truth = np.where(study(size=3000)[1][:240], 0.7, 0.3)
    assert np.abs(fit.predictions()["propensity[1]"] - truth).mean() < 0.08


def test_a_rows_outcome_and_treatment_never_train_what_predicts_it(quick_heads):
    data = study(120, 400)[0].assign(fold=lambda rows: rows.index % 2)
    data = data.assign(s=data.t + data.age)
    deep = Deep({"scan": cnn}, max_epochs=2)
    held = data.fold == 0  # labeled and unlabeled rows alike
    changed = data.assign(
        y=data.y.mask(held, -9 * data.y),
        t=data.t.mask(held, 1 - data.t),
        s=data.s.mask(held & data.y.isna(), 5.0),
    )
    fits = [deep_fit(rows, deep, folds="fold", surrogates="s") for rows in (data, changed)]
    before, after = (each.predictions().filter(regex="propensity|outcome") for each in fits)
    np.testing.assert_allclose(after[held[:120]], before[held[:120]], rtol=0, atol=1e-12)
    assert not np.allclose(after[~held[:120]], before[~held[:120]])


def test_each_unlabeled_row_passes_through_its_own_fold_only(quick_heads, monkeypatch):
    class Witness(nn.Linear):
        def __init__(self):
            super().__init__(2, 2)
            self.trained_on = set()

        def forward(self, cells):
            if self.training:
                self.trained_on.update(cells[:, 0].tolist())
            elif armed and self.trained_on:
                assert not self.trained_on & set(cells[:, 0].tolist())
                armed.extend(cells[:, 0].tolist())
            return super().forward(cells / 400)

    def fit_and_arm(*arguments):
        models = fit_outcome(*arguments)
        armed.append(0)
        return models

    data, armed, fit_outcome = study(120, 400)[0], [], Deep.fit_outcome
    monkeypatch.setattr(Deep, "fit_outcome", fit_and_arm)
    # The check of neighbours would leave every held-out row in the networks' caches.
    monkeypatch.setattr("torchss.learners.deep.folds._MOST_PAIRED_ROWS", 0)
    fit = deep_fit(
        data.assign(scan=[np.array([row, 0.0]) for row in data.index]), Deep({"scan": Witness}, max_epochs=1)
    )
    fit.estimate(ATE)
    assert set(armed) >= set(range(120, 400))


def test_a_frozen_encoder_runs_once_for_each_text_and_is_left_as_it_was():
    class Words(nn.Module):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(2), requires_grad=False)

        def forward(self, texts):
            seen.extend(texts)
            return self.scale * torch.tensor([["pain" in text, len(text) % 3] for text in texts])

    (data, severe), seen, shared = study(), [], Words()
    data["scan"] = [f"visit {row}: {'chest pain' if flag else 'routine'}" for row, flag in enumerate(severe)]
    fit = deep_fit(data, Deep({"scan": lambda: shared}, max_epochs=6), n_repeats=2)
    ate, _ = fit.estimate([ATE, torchss.QTE(0.5)])
    assert sorted(seen) == sorted(data.scan) and shared.training
    assert abs(ate.estimate[0] - 1) < 3 * ate.std_error[0] < 0.35


def test_in_a_trial_the_labels_alone_train_an_encoder_of_paths(tmp_path):
    class Reading(nn.Linear):
        def __init__(self):
            super().__init__(1, 2)

        def forward(self, paths):
            return super().forward(torch.tensor([[float(Path(path).stem[0])] for path in paths]))

    data, severe = study(300, 400)
    data = data.assign(y=data.y - data.t + data.index % 2, t=data.index % 2)
    data["scan"] = [tmp_path / f"{int(flag)}-{row}.png" for row, flag in enumerate(severe)]
    fit = deep_fit(data, Deep({"scan": Reading}, max_epochs=10, learning_rate=0.02), propensity_model=0.5)
    assert (fit.diagnostics().outcome_fit.r_squared > 0.7).all()  # the truth gives 0.8


def test_surrogates_pretrain_the_encoder_without_a_treatment():
    data, severe = study(40, 1200)
    data = data.drop(columns="t").assign(s=severe + 0.3 * data.age, y=data.y - data.t)
    deep = Deep({"scan": cnn}, max_epochs=4)
    fit = torchss.fit(data.drop(columns="age"), "y", surrogates="s", outcome_model=deep, n_folds=2)
    assert fit.diagnostics().outcome_fit.r_squared.iloc[0] > 0.6  # from 20 labels in each fold


def test_weights_save_without_pickle(fit, tmp_path, monkeypatch):
    expected, copy = fit.estimate(torchss.QTE(0.5)), pickle.loads(pickle.dumps(fit))
    assert_same(copy.estimate(torchss.QTE(0.5)), expected, rtol=1e-6)
    monkeypatch.delattr(torch, "save")
    fit.save(tmp_path / "fit")
    state = torch.get_rng_state()
    assert_same(
        torchss.load(tmp_path / "fit", encoders={"scan": cnn}).estimate(torchss.QTE(0.5)), expected, rtol=1e-6
    )
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(InputError, match="encoders={'scan': make_encoder}"):
        torchss.load(tmp_path / "fit")
    with pytest.raises(InputError, match="do not fit the encoders"):
        torchss.load(tmp_path / "fit", encoders={"scan": lambda: nn.Linear(2, 2)})


def test_each_folds_models_and_curves_can_be_reached(fit):
    models = fit.models()
    assert {role: len(folds) for role, folds in models.items()} == {
        "propensity": 2,
        "outcome[0]": 2,
        "outcome[1]": 2,
    }
    first, second = (fold.model.encoders["scan"] for fold in models["propensity"])
    assert first(torch.zeros(3, 1, 6, 6)).shape == (3, 4) and not torch.equal(
        first[0].weight, second[0].weight
    )
    assert models["propensity"][0].curve[-1] < models["propensity"][0].curve[0]


def test_mixed_precision_and_two_processes(ddp):
    data, severe = study(size=3000)
    inputs = Inputs(data[["age"]].to_numpy(), [], raw={"scan": np.stack(data.scan)})
    rows = np.arange(len(data))
    # One fold, since each training starts its processes anew.
    folds = TrainingFolds(
        inputs, data.t.to_numpy(), rows[None] >= 240, np.ones(len(rows)), rows, 0, "propensity"
    )
    runtime = Runtime(trainer={"devices": 2, "precision": "bf16-mixed"})
    propensity = Deep({"scan": cnn}, max_epochs=6).fit_classes(folds, 2, runtime).one_fold()
    assert np.abs(propensity(inputs[:240])[:, 1] - np.where(severe[:240], 0.7, 0.3)).mean() < 0.08


@pytest.mark.parametrize(
    ("deep", "error", "message"),
    [
        (lambda: Deep({"scan": cnn()}), InputError, "must be a function"),
        (lambda: Deep({"scan": lambda: "resnet"}), InputError, "must return an nn.Module"),
        (lambda: Deep({"scan": lambda: nn.Conv2d(1, 2, 3)}), InputError, r"must return a tensor \(rows, k\)"),
        (lambda: Deep({"scan": lambda: nn.Linear(5, 2)}), InputError, r"raised RuntimeError.*\(2, 1, 6, 6\)"),
        (lambda: Deep({"scans": cnn}), InputError, "scans"),
        (lambda: Deep({"scan": cnn}, learning_rate=1e30), EstimationError, "diverged"),
    ],
)
def test_faults_are_named(deep, error, message):
    with pytest.raises(error, match=message):
        deep_fit(study(60, 200)[0], deep())
