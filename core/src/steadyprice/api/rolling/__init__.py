"""Rolling-horizon pricing: a sequence of windows, each starting from the previous state."""
