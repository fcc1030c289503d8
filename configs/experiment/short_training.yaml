# @package _global_
# Near the smallest K, where alternating least squares is slow.
receivers: [tucker, gauss_newton, crb]
snr_db: [30]
vary:
  system: {K: [8, 9, 10, 12, 16]}
plot: {metrics: [nmse_cascade_median_db, iterations, ms_per_trial]}
