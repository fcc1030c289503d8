# @package _global_
# For train. A sweep over the resolution of the phases, three seeds each.
hydra:
  sweeper:
    params:
      phase_bits: 0,1,2,3,4
      seed: 0,1,2
