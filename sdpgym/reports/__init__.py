"""The results of sweeps as tables, plots and a page."""
