"""Scales, guesses and the search that needs no guess."""
