"""Ways to choose trial points on an endless horizon (Ju and Lan), on the cuts of `sddp`."""
