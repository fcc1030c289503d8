learning_rate:      # Lightning's LearningRateMonitor
  log_momentum: false
  log_weight_decay: false
