"""What every agent has in common: training runs, prediction, storage, and discovery."""
