"""The transmission network: a DC power flow with links, interfaces and N−1 contingencies."""
