defaults:
  - link
  - receiver
  - channel: rayleigh
  - _self_
  - experiment: null

# Semi-blind: tucker, pakron, hybrid, closed_form, gauss_newton, covariance, model.
# For system.fresh_symbols=block: data_aided and pilots_only, and the rivals known_rows and known_symbols.
# Pilot-assisted: ls, ls_krf, btkf, btals, shared_pilots.
# Given the truth: crb, zf, pakron_printed, perfect, diagonal.
# Rivals of the first receiver: paper, equal_depth, converged, decided, covariance_aware, covariance_same_design, bound,
# gaussian_prior, mixture_prior, sparse_prior, same_priors.
# An entry may also be a mapping, as in {name:tucker,layers:3,design:chirp,label:shallow}. It may set its own K, T
# or blocks; given lists of them, it takes at each SNR the length with the best net rate. So it may with
# fresh_symbols, modulation and pilot_rows, as in {name:data_aided,system:{fresh_symbols:block,modulation:[qpsk,16qam]}}.
receivers: null     # null: [tucker, pakron], or with a model [model, tucker]
model: null         # a shipped model's name or a model.npz; it runs with its own design
snr_db: [0, 5, 10, 15, 20, 25, 30]
trials: 1000        # at each point
min_errors: null    # stop each receiver at a point once it has made this many symbol errors
frames: null        # follow each trial over so many frames of a channel with channel.doppler, and report each.
                    # The receiver tracker needs it, as in {name:tracker,doppler:0.01,blocks:8}
known_noise: true   # tell receivers the noise variance, which only a ridge or a prior uses
force: false        # run a setup that cannot be identified
vary: {}            # more points, as in vary.system.K=[16,24,32]
shard:              # run every count-th batch, from the index-th
  index: 0
  count: 1
rate:               # steer the surface by each estimate, and report the rate on the true channel
  measure: false
  reciprocal: false # steer with symmetric matrices only
  water_filling: null  # false; true: the transmitter precodes by the estimate too
  coherence_slots: 2000  # how long a frame's channel lasts, for the rate net of training
  setting_slots: null  # how long a setting of the surface must last; shorter blocks are lengthened. null: 1
  credit: null      # count the data that training carries. null: only with system.fresh_symbols=block
plot:
  metrics: [nmse_cascade_db, ser, rate, net_rate]  # columns of results.csv
  x: null           # snr_db or a varied key. null: snr_db, unless it has one value
  bands: false      # also draw the 95% intervals, or the spread across seeds
