# @package _global_
# The net rate of a reciprocal surface whose settings last 14 slots, with credit for the data that training carries.
system: {T: 14, modulation: qpsk}
design: reciprocal
rate: {measure: true, reciprocal: true, setting_slots: 14, credit: true}
receiver: {ridge: 1, max_sweeps: 100}
receivers:
  - {name: perfect, label: perfect knowledge}
  - name: data_aided
    label: data-aided
    K: [12, 16, 24]
    system: {fresh_symbols: block, modulation: [qpsk, 16qam, 64qam], pilot_rows: 2}
  - name: pilots_only
    label: known rows alone
    K: [12, 16, 24]
    system: {fresh_symbols: block, modulation: [qpsk, 16qam, 64qam], pilot_rows: [2, 6]}
  - {name: shared_pilots, label: pilots in every slot, K: [12, 16, 24]}
snr_db: [0, 10, 20]
trials: 250
plot: {metrics: [net_rate]}
