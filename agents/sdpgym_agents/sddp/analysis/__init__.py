"""What a trained policy tells: its paths, its water values, and what other decisions lose."""
