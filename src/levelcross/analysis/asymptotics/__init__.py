"""How the loss falls as a fixed limit grows."""
