# @package _global_
# For train. Only the calibration blocks learn, on the composite channel.
system: {K: 32}
design: dft
cal_blocks: 4
receiver: {layers: 2}
learn: [calibration]
loss: composite
train: {steps: 600, snr_db: [10, 30]}
plot: {metrics: [nmse_composite_db, nmse_cascade_db]}
