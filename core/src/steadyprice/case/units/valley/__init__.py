"""Hydro valleys: cascades of reservoirs, with the plants, pumps and canals between them."""
