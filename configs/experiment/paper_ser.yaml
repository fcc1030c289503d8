# @package _global_
# Symbol error rate with 64-PSK, beside zero forcing with the true channels.
receiver: {start: random, exact: true}
receivers: [tucker, pakron, zf]
snr_db: [0, 2.5, 5, 7.5, 10, 12.5, 15, 17.5, 20]
plot: {metrics: [ser, ber]}
