"""The level-crossing equation: its set-up, and the eliminations that solve it."""
