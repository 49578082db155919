"""Agents that solve a tree of scenarios as one program."""
