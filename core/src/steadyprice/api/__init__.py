"""The entry points `solve`, `sweep`, `minimize`, `roll` and `compare`, and their checkpoints."""
