# @package _global_
# For train, with channel.file=BANK. The sizes are the bank's, with K = N blocks.
defaults:
  - override /channel: bank

W_limit: power
train: {steps: 2000}
