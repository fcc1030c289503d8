# @package _global_
# NMSE against the number of blocks, from the least that both receivers can use.
receiver: {start: random, exact: true}
receivers: [tucker, pakron, crb]
snr_db: [20]
vary:
  system: {K: [18, 24, 32, 48, 64, 128, 256]}
plot: {metrics: [nmse_cascade_db, nmse_g_db, nmse_h_db]}
