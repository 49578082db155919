"""Bowser routing: a fuel truck that keeps the machines of a building site running."""
