"""The steady state of queues whose gaps between arrivals are independent, with any law."""
