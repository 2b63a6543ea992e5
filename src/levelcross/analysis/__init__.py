"""Parts in, results out."""
