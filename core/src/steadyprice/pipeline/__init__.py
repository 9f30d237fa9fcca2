"""The plugin registry, and pipelines of components that are chosen by name."""
