# @package _global_
# Symbol error rate with 64-PSK, beside zero forcing with the true channels.
# A point ends at 100 errors, or else at 600,000 symbols, where a rate of 1e-4 still makes 60.
receiver: {start: random, exact: true}
receivers: [tucker, pakron, zf]
snr_db: [0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22]
min_errors: 100
trials: 100000
plot: {metrics: [ser, ber]}
