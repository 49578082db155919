"""The searches that find the levels of an ordering rule."""
