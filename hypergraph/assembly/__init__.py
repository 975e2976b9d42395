"""From a graph to sparse values and derivatives, in compiled code."""
