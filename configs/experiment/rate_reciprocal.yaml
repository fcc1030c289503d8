# @package _global_
# The rate of a reciprocal surface in the comparison setup. Each method trains for as long as suits it best.
system: {M_R: 10, I: 4, T: 8}
design: reciprocal
rate: {measure: true, reciprocal: true}
receiver: {ridge: 1, exact: true, max_sweeps: 200}
receivers:
  - {name: perfect, label: perfect knowledge}
  - {name: tucker, label: semi-blind, K: [6, 8, 10, 12, 20, 32, 50, 80, 128, 200], T: 2}
  - {name: shared_pilots, label: Pilots sharing H, K: [10, 12, 16, 24, 40, 64, 100, 160, 256, 400], T: 1}
  - {name: btals, label: pilots frame by frame, blocks: [12, 16, 20, 32, 48, 64, 128, 192, 256]}
  - {name: diagonal, label: diagonal surface}
snr_db: [-10, -5, 0, 5, 10, 15, 20]
plot: {metrics: [rate, net_rate]}
