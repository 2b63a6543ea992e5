"""What every question returns: laws, tolerances and their display."""
