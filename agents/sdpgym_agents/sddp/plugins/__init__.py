"""The parts of SDDP that can be replaced. `protocols` states them, and the rest are ours."""
