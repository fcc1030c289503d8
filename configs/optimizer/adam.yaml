name: adam
betas: null         # [0.9, 0.999]
weight_decay: null  # 0
