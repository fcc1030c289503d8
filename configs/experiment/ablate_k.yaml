# @package _global_
# For train. A sweep over the number of blocks, three seeds each.
hydra:
  sweeper:
    params:
      system.K: 10,12,16,24,32
      seed: 0,1,2
