"""The value function: its cuts, how they are made and kept, and their files."""
