"""Deep with the encoders that people really write: transformers, adapters, closures and unusual layers."""

import copy
import random
import threading

import joblib
import numpy as np
import pandas as pd
import peft
import pytest
import torch
import transformers
from tiny_transformer import WORDS, tiny_bert
from torch import nn

import torchss
from torchss import InputError
from torchss.api.fitted import contents_of
from torchss.data.rows import join
from torchss.learners import Deep, Linear, Networks
from torchss.learners.deep.cache import RowCache, content_key
from torchss.learners.deep.copying import copied
from torchss.learners.deep.weights import EncoderSource

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
ATE = torchss.ATE()
RANDOM = np.random.default_rng(0)
SEVERE = RANDOM.random(160) < 0.5
TREATED = (RANDOM.random(160) < np.where(SEVERE, 0.85, 0.15)) * 1
OUTCOME = np.where(np.arange(160) < 70, TREATED + 2 * SEVERE + RANDOM.normal(size=160), np.nan)
TABLE = pd.DataFrame({"y": OUTCOME, "t": TREATED, "age": RANDOM.normal(size=160)})
SERIES = list((RANDOM.normal(size=(160, 2, 6)) + SEVERE[:, None, None]).astype("f4"))
NOTES = [" ".join(["pain" if flag else "routine", *RANDOM.choice(WORDS[:3], 2)]) for flag in SEVERE]


def small():
    return nn.Sequential(nn.Flatten(), nn.Linear(12, 4))


def deep_fit(encoder, cells=SERIES, both=False, options=None, **settings):
    deep = Deep({"c": encoder}, **{"max_epochs": 2} | settings)
    models = {"propensity_model": deep, "outcome_model": deep if both else Linear()}
    return torchss.fit(TABLE.assign(c=cells), "y", "t", n_folds=2, **models | (options or {}))


def networks(fit):
    return [fold.model for fold in fit.models()["propensity"]]


def reloaded(fit, encoder, path):
    fit.save(path)
    return torchss.load(path, encoders={"c": encoder})


def warning_codes(fit):
    return {message.code for message in fit.warnings}


class Text(nn.Module):
    def __init__(self, model, words=WORDS):
        super().__init__()
        self.model = model
        self.words = words

    def prepare_cells(self, texts):
        return {"input_ids": torch.tensor([[self.words.index(w) for w in text.split()] for text in texts])}

    def forward(self, tokens):
        return self.model(**tokens).last_hidden_state.mean(1)


def with_lora(model):
    return peft.get_peft_model(model, peft.LoraConfig(r=8, target_modules=["query", "value"]))


def test_pretrained_weights_take_small_steps_and_are_saved_once(tmp_path):
    user = Text(tiny_bert())
    before = copy.deepcopy(user.state_dict())
    fit = deep_fit(lambda: user, NOTES)
    name = "model.encoder.layer.0.output.dense.weight"
    moved = max((net.encoders["c"].state_dict()[name] - before[name]).abs().max() for net in networks(fit))
    assert 0 < moved < 12 * 2e-5 * 1.5  # 12 steps of Adam, each about as long as its rate at most
    assert all(torch.equal(value, before[name]) for name, value in user.state_dict().items())
    assert all(weight.requires_grad and weight.grad is None for weight in user.parameters())

    loaded = reloaded(fit, lambda: user, tmp_path / "fit")
    assert loaded.estimate(ATE).estimate == pytest.approx(fit.estimate(ATE).estimate, rel=1e-6)
    for each in (fit, loaded):
        first, second = (net.parts[0].model.embeddings.word_embeddings.weight for net in networks(each))
        assert first.data_ptr() == second.data_ptr()
    with pytest.raises(InputError, match="computes other embeddings"):
        torchss.load(tmp_path / "fit", encoders={"c": lambda: Text(user.model, WORDS[::-1])})


def test_adapters_learn_fast_on_one_shared_backbone(tmp_path):
    def make():
        return Text(with_lora(tiny_bert()))

    fit = deep_fit(make, NOTES)
    for each in (fit, reloaded(fit, make, tmp_path / "fit")):
        first, second = (dict(network.parts.named_parameters()) for network in networks(each))
        assert all((first[name].data_ptr() == second[name].data_ptr()) != ("lora" in name) for name in first)
        assert max(float(w.detach().abs().max()) for name, w in first.items() if "lora_B" in name) > 1e-3


def test_new_weights_are_not_taken_for_pretrained_though_they_are_fixed():
    new = [
        nn.Sequential(nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.Conv2d(16, 32, 3), nn.Linear(64, 8)),
        transformers.BertModel(tiny_bert().config),
        with_lora(tiny_bert()),
    ]
    assert not any(EncoderSource("c", lambda module=module: module).start.pretrained for module in new)
    found = EncoderSource("c", lambda: nn.Sequential(tiny_bert(), nn.Linear(32, 8))).start.pretrained
    assert found and all(name.startswith("0.") for name in found)


class Indirect(nn.Module):
    def __init__(self, style):
        super().__init__()
        self.net = net = nn.Linear(2, 2)
        weight = net.weight
        kept = {}
        net.register_forward_hook(lambda _, __, output: kept.update(output=output))
        net.register_forward_hook(lambda _, __, output: setattr(self, "output", output))
        self.steps = {
            "self": lambda x: self.net(x),
            "default": lambda x, layer=net: layer(x),
            "weight": lambda x: x @ weight,
            "hook": lambda x: (self.net(x), self.output)[1],
            "hook's dict": lambda x: (net(x), kept["output"])[1],
            "method": self.direct,
        }
        self.style = style

    def direct(self, x):
        return self.net(x)

    def forward(self, x):
        return self.steps[self.style](x)


@pytest.mark.parametrize("style", ["self", "default", "weight", "hook", "hook's dict", "method"])
def test_a_copy_computes_with_its_own_weights(style):
    original = Indirect(style)
    original(torch.ones(1, 2))
    twin = copied(copied(original))
    twin(torch.ones(1, 2)).sum().backward()
    assert torch.equal(twin.net.weight.grad, torch.ones(2, 2)) and original.net.weight.grad is None


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Sequential(nn.utils.weight_norm(nn.Conv1d(2, 4, 3)), nn.LazyBatchNorm1d(), nn.Flatten()),
        lambda: torch.ao.quantization.quantize_dynamic(small(), {nn.Linear}),
    ],
    ids=["weight_norm and lazy", "quantized"],
)
def test_unusual_layers_train_and_save(make, tmp_path):
    fit = deep_fit(make)
    expected = fit.estimate(ATE).estimate
    assert reloaded(fit, make, tmp_path / "fit").estimate(ATE).estimate == pytest.approx(expected, rel=1e-6)


def test_empty_sequences_take_the_type_of_the_others():
    class Visits(nn.Embedding):
        def forward(self, cells):
            assert all(cell.dtype == torch.int64 for cell in cells) and any(map(len, cells))
            return torch.stack([self.weight[cell].sum(0) for cell in cells])

    cells = [[1, 2][: row % 2 + 1] if flag else [] for row, flag in enumerate(SEVERE)]
    fit = deep_fit(lambda: Visits(3, 2), cells)
    assert len(fit.predict(pd.DataFrame({"age": [0.0], "c": [[]]}))) == 1


def test_cells_that_differ_anywhere_have_different_keys(tmp_path):
    scan = np.zeros((40, 40), "f4")
    marked = scan.copy()
    marked[20, 20] = 1
    cells = [scan, marked, [scan], [marked], [[scan]], scan.view("i4"), scan.ravel(), torch.tensor(marked)]
    cells += [["a", "b"], ["ab"], "ab", b"ab", str(tmp_path), tmp_path]
    assert len(set(map(content_key, cells))) == len(cells)
    assert content_key([marked]) == content_key([marked.copy()])


def test_the_cache_returns_each_rows_own_vector():
    cache = RowCache(10**6)
    computed = []
    for size in (5, 300, 40, 7, 900):
        values = RANDOM.integers(1000, size=size)

        def compute(rows, values=values):
            computed.extend(values[rows])
            return values[rows, None]

        np.testing.assert_array_equal(cache([content_key(v) for v in values], compute)[:, 0], values)
    assert len(computed) == len(set(computed))


def test_batch_size_bounds_every_call_and_nothing_is_encoded_again(monkeypatch):
    class Counting(nn.Sequential):
        def forward(self, cells):
            sizes.append(len(cells))
            return super().forward(cells)

    monkeypatch.setattr("torchss.inference.blocks.PILOT_ROWS", 30)
    monkeypatch.setattr("torchss.learners.deep.learner._HEAD", Networks(0.05, without=["trees"]))
    sizes = []
    fit = deep_fit(lambda: Counting(small()), both=True, batch_size=3, max_epochs=1)
    fit.estimate(ATE)
    assert max(sizes) == 3
    assert all(weight.grad is None for network in networks(fit) for weight in network.parameters())
    sizes.clear()
    fit.estimate([ATE, torchss.ATT(), torchss.QTE(0.5)])
    assert not sizes


def test_the_seed_covers_numpy_and_threads_change_nothing():
    class Noisy(nn.Sequential):
        def prepare_cells(self, cells):
            threads.add(threading.current_thread())
            return cells

        def forward(self, cells):
            noise = np.random.normal() + random.random() if self.training else 0  # noqa: NPY002
            return super().forward(cells + noise)

    threads = set()
    curves = []
    for n_jobs in (1, 2):
        state = (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002
        with joblib.parallel_config(backend="threading"):
            fit = deep_fit(lambda: Noisy(small()), options={"n_jobs": n_jobs})
        assert state == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002
        assert (len(threads) > 1) == (n_jobs > 1)
        curves.append(fit.models()["propensity"][0].curve)
        random.random()
        np.random.normal()  # noqa: NPY002
    np.testing.assert_array_equal(*curves)


def test_an_optimizer_brings_its_scheduler():
    def make_optimizer(groups, lr):
        built.append(torch.optim.SGD(groups, lr))
        return built[-1], torch.optim.lr_scheduler.StepLR(built[-1], 1, gamma=0.5)

    built = []
    deep_fit(small, optimizer=make_optimizer, learning_rate=0.04, encoder_learning_rate=0.008)
    assert [group["lr"] for group in built[0].param_groups] == pytest.approx([0.01, 0.002])


@pytest.mark.parametrize("rate", [1e-12, 1.0])
def test_a_network_that_never_improves_is_reported(rate):
    assert "network_never_improved" in warning_codes(deep_fit(small, learning_rate=rate))


def test_a_collapsed_encoder_is_reported_and_a_sound_one_is_not():
    class Fading(nn.Sequential):
        def __init__(self):
            super().__init__(small())
            self.register_buffer("scale", torch.tensor(1))

        def forward(self, cells):
            if self.training:
                self.scale.zero_()
            return 1 + 10 * self.scale * super().forward(cells)

    assert "encoder_collapsed" in warning_codes(deep_fit(Fading, max_epochs=6))
    assert not warning_codes(deep_fit(small)) & {"encoder_collapsed", "network_never_improved"}


@pytest.mark.parametrize("streamed", [False, True])
def test_large_cells_leave_enough_rows_to_pretrain_on_and_are_held_once(streamed, tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards._SAMPLE_BYTES", 1)
    monkeypatch.setattr("torchss.data.unlabeled.shards._FEWEST_RAW_SAMPLE_ROWS", 10)
    monkeypatch.setattr("torchss.learners.deep.learner._HEAD", Networks(0.05, without=["trees"]))
    data = TABLE.assign(c=[cell.tolist() for cell in SERIES] if streamed else SERIES)
    unlabeled = data[70:]
    if streamed:
        unlabeled.to_parquet(tmp_path / "rows.parquet")
        unlabeled = tmp_path / "rows.parquet"
    deep = Deep({"c": small}, max_epochs=1)
    models = {"propensity_model": deep, "outcome_model": deep}
    contents = contents_of(torchss.fit(data[:70], "y", "t", unlabeled=unlabeled, n_folds=2, **models))
    assert contents.fits[0].models["propensity"].classifier.held_out_labeled
    rows = join([contents.study.labeled, contents.study.unlabeled.sample])
    np.testing.assert_array_equal(rows.raw["c"], np.stack(SERIES)[rows.position])
    assert np.shares_memory(rows.raw["c"], contents.study.labeled.raw["c"])
    assert not np.shares_memory(rows.raw["c"], SERIES[0])
