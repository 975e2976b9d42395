"""Sampled sets of states, for the checks of stability."""
