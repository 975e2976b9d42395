"""Exact first and second derivatives of a traced function, for many edges at once.

The tape is linearised (`linearisation`, `rules`), and its inner nodes are eliminated in the order
that needs the fewest products (`elimination`). That finds the chain rule through an integrator's
stages by itself. What remains is a list of multiply-adds (`code`, `schedule`), which a small
precompiled machine runs on eight edges at a time (`machine`). So no model waits for a compiler.
"""
