# @package _global_
# For train. Only the receiver learns, on one draw of the paper's random design.
learn: [step, ridge, momentum, decisions]
train: {steps: 2000}
