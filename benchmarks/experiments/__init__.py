"""The paper's evaluation. Each name below is a module whose `run(record)` is one experiment."""

TITLES = {
    "timing": "IPOPT, SQP and our interior point on both grids",
    "comparison": "Table I: TOMPC, the l1 norm and the local grid",
    "patterns": "The two hypergraphs and their Hessian patterns",
    "van_der_pol": "Van der Pol in closed loop, with and without dual mode",
    "ecp": "The ECP Model 220 drive follows a stepping target",
    "horizon": "Beyond the paper: why N shrinks, and why in place",
}
