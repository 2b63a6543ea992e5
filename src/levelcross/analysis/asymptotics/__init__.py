"""How the loss falls as a fixed limit grows."""

from levelcross._moved import finder

__getattr__ = finder(__name__)
