"""Simulations as plain data, for pickles."""
