"""The steady state of G/M/1 queues and dams, from their duals with Poisson arrivals."""
