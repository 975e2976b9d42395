"""Comparisons with other tools: `hyperocp bench`."""
