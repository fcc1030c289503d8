# @package _global_
# For train. The matrices of a reciprocal surface, and W, learn through eight classical layers.
system: {K: 16}
design: reciprocal
receiver: {layers: 8}
learn: [Theta, W]
loss: composite
train: {steps: 600, snr_db: [20, 20]}
rivals: [untrained, converged, bound]
snr_db: [0, 10, 20, 30]
plot: {metrics: [nmse_composite_db, nmse_cascade_median_db]}
