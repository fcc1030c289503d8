# @package _global_
# For train. A sweep over the loss, three seeds each.
hydra:
  sweeper:
    params:
      loss: nmse,symbols,residual,crb,coherence
      seed: 0,1,2
