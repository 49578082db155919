"""What `dcl` and `hdpo` share: a policy network, its simulation, and keeping the best."""
