"""The numbers of each layer."""

LEARNABLE = ("step", "ridge", "momentum", "decisions", "start")
