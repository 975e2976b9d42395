"""Sequential quadratic programming: the subproblems, their solvers and the line search."""
