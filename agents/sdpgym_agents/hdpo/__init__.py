"""Hindsight differentiable policy optimisation: gradients through the dynamics."""
