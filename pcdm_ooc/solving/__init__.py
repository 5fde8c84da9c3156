"""One fit, from its start to its end: the formulation, the driver loop and the stopping rule."""
