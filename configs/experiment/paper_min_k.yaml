# @package _global_
# For check. The least K against N, with few frames and with I = T·M_R.
vary:
  system: {N: [8, 16, 24, 32, 40, 48], I: [2, 16]}
