# @package _global_
# For train. Only the receiver learns, on one draw of the paper's random design.
learn: [step, ridge, momentum, decisions]
train: {snr_db: [5, 25]}
trials: 2000
