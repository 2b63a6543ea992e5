"""The steady state under Markov arrivals, by the forward sweep."""
