"""Storage units, such as batteries."""
