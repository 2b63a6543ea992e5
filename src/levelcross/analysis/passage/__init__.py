"""First passage: cycle maxima, exits from an interval, and the resolvent."""
