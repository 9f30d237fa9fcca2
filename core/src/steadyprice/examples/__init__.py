"""The built-in example cases."""
