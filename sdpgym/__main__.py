"""`python -m sdpgym`."""

from sdpgym.cli import main

main()
