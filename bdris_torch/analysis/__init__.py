"""Judging and using estimates: metrics, the bound, identifiability, beamforming, soft bits."""
