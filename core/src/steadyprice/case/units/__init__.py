"""The unit kinds, and the reserve offers, commodity draws and cost curves that they share."""
