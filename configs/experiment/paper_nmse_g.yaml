# @package _global_
# NMSE of G for three numbers of groups, with the paper's start and sweeps.
receiver: {start: random, exact: true}
vary:
  system: {Q: [2, 4, 8]}
plot: {metrics: [nmse_g_db, nmse_cascade_db]}
