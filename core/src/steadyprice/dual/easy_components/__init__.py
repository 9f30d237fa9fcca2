"""The easy components of the dual function: terms that enter the master problem without cuts."""
