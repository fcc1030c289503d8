"""Receivers. Only `zero_forcing` is ever given the true channels."""
