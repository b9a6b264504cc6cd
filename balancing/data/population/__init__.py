"""A known population as the target: its rows, or the figures that a census or a trial has published."""
