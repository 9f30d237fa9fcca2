"""Aliases for the array types that components exchange, without importing `numpy.typing`."""

from typing import Any

import numpy as np

type Floats = np.ndarray[tuple[Any, ...], np.dtype[np.float64]]
type Indices = np.ndarray[tuple[Any, ...], np.dtype[np.intp]]
type Mask = np.ndarray[tuple[Any, ...], np.dtype[np.bool_]]
type Commitment = np.ndarray[tuple[Any, ...], np.dtype[np.int32]]
"""Values of a formulation's integer variables, in its order. For a thermal unit: `on` by period."""
