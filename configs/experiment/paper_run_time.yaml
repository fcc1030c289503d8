# @package _global_
# Run time for one trial.
defaults:
  - paper_iterations
  - _self_

plot: {metrics: [ms_per_trial]}
