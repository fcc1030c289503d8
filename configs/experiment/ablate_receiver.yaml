# @package _global_
# For train. A sweep over the receiver, three seeds each.
system: {K: 24}
hydra:
  sweeper:
    params:
      receiver.name: tucker,pakron
      seed: 0,1,2
