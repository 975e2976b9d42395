"""Minimum-time problems, feedback laws and closed-loop runs."""
