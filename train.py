"""`python train.py` is `bdris train`."""

import sys

from bdris_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
