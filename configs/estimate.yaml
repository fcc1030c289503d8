defaults:
  - receiver
  - _self_

input: null         # a capture with Y, W, P or Theta, and optionally S or S0, pilots and noise_var
output: null        # .npz or .mat
overwrite: false    # replace an earlier output
receiver:
  name: tucker      # tucker, pakron, hybrid, closed_form, gauss_newton, data_aided, or wideband to join subcarriers
model: null         # a shipped model's name or a model.npz, in place of the receiver
hardware: null      # the surface's coupling: a file from calibrate, a Touchstone file, or none. null: the model's
carrier_hz: null    # the frequency to read, if that file is a Touchstone file with several
modulation: null    # the alphabet for decisions. null: the model's, or 64psk
llr: false          # also write bit log-likelihood ratios; positive means a zero
force: false        # run a capture that cannot be identified
device: auto        # auto (CUDA if present), cpu, cuda, cuda:1, ...
precision: null     # complex64 or complex128. null: the file's
axes: null          # library, paper, or Y's order as in [M_R,T,K,I,trial]. null: by the file's format
names: {}           # as in names.Y=rx or names.P=setup.phases
angles: null        # radians or degrees if P holds angles; false if a real P does not
transpose: []       # matrices that are stored transposed, as in [P,W]
