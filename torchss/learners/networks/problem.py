"""The name under which storage/codec.py imports Units."""

from torchss.learners.networks.units import Units

__all__ = ["Units"]
