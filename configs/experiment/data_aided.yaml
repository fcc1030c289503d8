# @package _global_
# For train. Four layers of the data-aided receiver, trained together with the design.
system: {K: 32, T: 14, modulation: qpsk, fresh_symbols: block}
design: dft
receiver: {name: data_aided, layers: 4}
train: {snr_db: [-2, 6], steps: 400, batch_size: 32, design_lr: 0.01, validation_trials: 256}
snr_db: [0, 5, 10]
