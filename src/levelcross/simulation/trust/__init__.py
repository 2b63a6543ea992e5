"""What a run cannot find out by running, and the model must tell."""
