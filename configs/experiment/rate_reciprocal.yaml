# @package _global_
# The rate of a reciprocal surface in the comparison setup. Each method trains for as long as suits it best.
system: {M_R: 10, I: 4, T: 8}
design: reciprocal
rate: {measure: true, reciprocal: true}
receivers:
  - {name: perfect, label: perfect knowledge}
  - {name: tucker, label: semi-blind, ridge: 1, K: [6, 8, 11, 16, 23, 32, 45, 64, 90], T: 2}
  - {name: shared_pilots, label: pilots sharing H, ridge: 1, K: [11, 16, 23, 32, 45, 64, 90, 128, 180], T: 1}
  - {name: btals, label: pilots frame by frame, blocks: [16, 23, 32, 45, 64, 90, 128, 192]}
  - {name: diagonal, label: diagonal surface}
snr_db: [-10, -5, 0, 5, 10, 15, 20]
plot: {metrics: [rate, net_rate]}
