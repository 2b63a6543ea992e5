"""The parts of a model: laws, rates, arrivals and policies."""
