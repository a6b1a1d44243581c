"""A tiny BERT that stands in for a pretrained Hugging Face model, so that tests need no network."""

import torch
import transformers

WORDS = ["visit", "chest", "check", "pain", "routine", "[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]


def tiny_bert():
    """The same at each call, with a strong direction in each matrix, as training leaves."""
    config = transformers.BertConfig(
        vocab_size=len(WORDS),
        hidden_size=32,
        num_hidden_layers=1,
        num_attention_heads=2,
        intermediate_size=32,
        max_position_embeddings=16,
        pad_token_id=WORDS.index("[PAD]"),
    )
    with torch.random.fork_rng([]), torch.no_grad():
        torch.manual_seed(0)
        model = transformers.BertModel(config)
        for layer in model.modules():
            if isinstance(layer, torch.nn.Linear):
                layer.weight += 0.02 * torch.randn(32, 1) * torch.randn(32)
    return model


def save_tiny_bert(folder):
    """Write what `from_pretrained` reads."""
    tiny_bert().save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(WORDS))
    transformers.BertTokenizer.from_pretrained(folder).save_pretrained(folder)
