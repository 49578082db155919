"""Training many agents on many problems, each run in a process that can be stopped."""
