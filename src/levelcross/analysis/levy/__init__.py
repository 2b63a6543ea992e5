"""Lévy processes with no upward jumps: scale functions, exits and ruin."""
