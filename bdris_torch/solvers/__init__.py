"""The algorithms. Begin with `TuckerSolver.step` in `tucker.py`, and then read the parts in `updates.py`."""
