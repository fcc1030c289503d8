name: adamw
betas: null         # [0.9, 0.999]
weight_decay: 0.01  # on the receiver only
