# @package _global_
# Run time against the size of the surface, with blocks enough for the largest.
receiver: {start: random, exact: true}
system: {K: 128}
snr_db: [20]
vary:
  system: {N: [8, 16, 32, 64]}
plot: {metrics: [ms_per_trial]}
