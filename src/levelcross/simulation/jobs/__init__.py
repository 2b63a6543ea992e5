"""What the events of a walk say about single jobs: their waits, and how many are present."""
