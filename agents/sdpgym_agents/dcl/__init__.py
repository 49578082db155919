"""Deep Controlled Learning: approximate policy iteration on a simulator."""
