"""Solving stage programs: one interface, over HiGHS and a compiled dual simplex."""
