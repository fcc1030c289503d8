# @package _global_
# For train. Learn on impaired hardware: add the impairment, as in impairments.coupling=0.2.
system: {K: 16}
design: chirp
train: {steps: 300, snr_db: [10, 40]}
snr_db: [50]
trials: 500
