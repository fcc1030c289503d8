# @package _global_
# NMSE of H for three numbers of groups.
defaults:
  - paper_nmse_g
  - _self_

plot: {metrics: [nmse_h_db]}
