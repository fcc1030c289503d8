# @package _global_
# For train. Only the receiver learns, on one draw of the paper's random design.
learn: [step, ridge, momentum, decisions, start]
train: {steps: 800, batch_size: 192, lr: 0.05, snr_db: [15, 25], validation_trials: 2000}
