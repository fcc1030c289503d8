name: sgd
momentum: 0.9
nesterov: null      # false
weight_decay: null  # 0
