"""`python -m bdris_torch` is the `bdris` command."""

from bdris_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
