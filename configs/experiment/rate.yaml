# @package _global_
# The rate after steering the surface by each estimate, in the comparison setup.
system: {M_R: 10, I: 4, T: 8}
design: dft
rate: {measure: true}
receivers:
  - {name: perfect, label: perfect knowledge}
  - {name: tucker, label: calibrated, cal_blocks: 4}
  - {name: tucker, label: uncalibrated}
  - {name: btkf, label: pilot-assisted}
  - {name: diagonal, label: diagonal surface}
snr_db: [-10, -5, 0, 5, 10, 15, 20]
plot: {metrics: [rate, net_rate]}
