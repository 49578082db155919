"""Dynamic programming that works transitions out again in each sweep, in blocks and on threads.

It holds a few numbers for each reachable state, and for each chance step a table over that
step's own variables. Nothing is held for a pair of a state and an action.
"""
