# @package _global_
# For train. A sweep over the depth, three seeds each.
hydra:
  sweeper:
    params:
      receiver.layers: 1,2,3,5,8
      seed: 0,1,2
