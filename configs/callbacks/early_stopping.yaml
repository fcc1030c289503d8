early_stopping:
  patience: 3       # validations without a gain
  min_delta: 0      # the least fall of the validation loss that counts, in dB
