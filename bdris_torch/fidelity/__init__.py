"""Data terms: what the received signal says about each factor, as normal equations."""
