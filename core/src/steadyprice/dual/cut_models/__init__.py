"""The bundle of cuts, and its representations in the master problem."""
