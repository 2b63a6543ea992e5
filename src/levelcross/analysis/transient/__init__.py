"""The law of the workload at a given time."""
