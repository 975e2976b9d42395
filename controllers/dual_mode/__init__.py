"""The LQR, the design of its region, and the switch from an MPC to it."""
