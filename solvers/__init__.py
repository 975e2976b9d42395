"""Solvers: a graph in, a solution out."""
