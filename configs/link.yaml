# The link. A null size comes from the bank, design file or model, or else is the paper's, as shown.
system:
  N: null           # 16   elements of the surface
  M_R: null         # 4    receive antennas
  M_T: null         # 2    transmit antennas of all users together (2 for each user)
  I: null           # 2    frames
  K: null           # 32   blocks in a frame (N when training)
  T: null           # 4    symbol slots in a block
  Q: null           # 4    groups: 1 is fully connected, N is diagonal
  modulation: null  # 64psk; also bpsk, qpsk, 8psk, 16qam, 64qam, ...; 16qam-3gpp has 3GPP's labels
  pilot_rows: null  # 1    known rows of X: rows of a DFT matrix, the first all ones
  fresh_symbols: null  # false; true: each frame carries its own X
  users: null       # 1    independent users, who share the M_T antennas equally
  subcarriers: null # none; a number adds their axis, for the receiver wideband
  spacing_hz: null  # between two subcarriers, as in 120e3
# In the paper's form: random (new in each trial), random_fixed, dft, chirp, dft_direct. Reciprocal: symmetric_random,
# symmetric_dft, symmetric_chirp, symmetric_dft_direct; reciprocal; tree, band, band3 to band8.
design: null        # one of those, a registered name, or a file. null: the model's, or random
S0: dft             # static matrix of a group in a named design: dft, identity or random
cal_blocks: 0       # calibration blocks to append, which leave one scale for each group
noise: fixed        # fixed: variance N·M_T/SNR. per_trial: each trial's own signal power over SNR
user_gains_db: null # a power for each of system.users, as in [0,-20], on the surface's path and the direct one
stream_gains_db: null  # a gain on each column of G. It makes no users: a user's antennas still share their paths

# channel=rayleigh (spatial_correlation, frame_correlation), rician (also k_factor_db),
# geometric (paths, frame_correlation) or bank. Set their options as in channel.paths=1.
# The three models also take doppler, the largest shift of a moving user in cycles a frame, and
# delay_spread_s for a link with subcarriers (50e-9).
channel:
  file: null        # a channel bank, in place of a model
  users: null       # all, train, validation or test. null: test if anything compared may have learned, else all
  axes: null        # library or paper. null: by the file's format
  names: {}         # as in channel.names.H=uplink

impairments:        # zero is ideal
  phase_bits: 0     # the surface rounds its phases, and the receiver is not told
  phase_noise_deg: 0
  amplitude_loss: 0
  leakage: 0
  coupling: 0
  ageing: 0
hardware: null      # what receivers are told: known (the coupling and amplitude loss above), a file, or none. null: the model's
carrier_hz: null    # the frequency to read, if that file is a Touchstone file with several
direct_link:
  gain_db: null     # its power relative to the reflected signal. null: none
  off_blocks: 8     # blocks with the surface off, from which it is subtracted. 0 leaves it in, for receiver.direct
offsets:            # the users' frequency offsets in radians a frame, for receiver.offsets. Give one of the two
  largest: null     # each trial draws each user's from ±largest
  fixed: null       # one for each user, as in [1.5,-2]

seed: 0
device: auto        # auto (CUDA if present), cpu, cuda, cuda:1, ...
precision: complex64  # or complex128
output_dir: null    # null: a new folder under outputs/. The same settings and folder resume a run; more trials extend it
overwrite: false    # replace another run in that folder
