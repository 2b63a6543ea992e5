"""The ruin of an insurer's reserve."""
