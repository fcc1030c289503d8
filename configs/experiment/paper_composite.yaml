# @package _global_
# The composite channel beside the pilot-assisted methods, each with the training that it needs.
receiver: {start: random, exact: true}
system: {M_R: 10, I: 4, T: 8}
receivers:
  - tucker
  - pakron
  - {name: tucker, label: calibrated tucker, design: dft, cal_blocks: 4}
  - ls
  - ls_krf
  - btkf
  - btals
  - {name: btals, label: short btals, blocks: 32}
plot: {metrics: [nmse_composite_aligned_db, nmse_composite_db]}
