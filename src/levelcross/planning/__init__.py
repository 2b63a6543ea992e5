"""Many models at once: batches, sweeps, and the files that they are written to."""
