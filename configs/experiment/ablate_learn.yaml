# @package _global_
# For train. A sweep over what learns, three seeds each.
hydra:
  sweeper:
    params:
      learn: "[step],[ridge],[momentum],[decisions],[start],[step,ridge,momentum,decisions],[P],[W],[P,W],null"
      seed: 0,1,2
