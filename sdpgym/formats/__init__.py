"""Files that sdpgym reads and writes. Loading one never runs code."""
