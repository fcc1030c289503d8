"""The `bdris` command. Nothing outside this package imports Hydra."""

from bdris_torch.cli.app import main

__all__ = ["main"]
