# Receiver options. null is the receiver's own default, as shown.
receiver:
  layers: null      # a fixed number of sweeps. null: to convergence (5 when training)
  start: null       # power; or random, the paper's
  exact: null       # false; true for the paper's plain algorithm, with no shortcut and no rescue
  ridge: null       # 0 (1 when training), in units of the noise variance
  priors: null      # by name, as in receiver.priors.G=NAME, or receiver.priors.G.name=NAME with its options
  updates: null     # a factor's own step, by name in the same way; receiver.updates.G=iterative is built in
  decide: null      # false; true takes the reference phase from the alphabet, and refits the channels
  detector: null    # of data_aided: auto; or exact, or ep for expectation propagation
  direct: null      # false; true estimates a path that bypasses the surface too
  offsets: null     # false; true estimates each stream's frequency offset too
  around: null      # of wideband: tucker or data_aided, whose options it takes. null: the one for the signal
  rounds: null      # of wideband: 2, how often it filters
  window: null      # of wideband: 64 subcarriers that it filters together
  filter: null      # of wideband: the name of a registered prior, in the place of its Wiener filter
  tol: null         # 1e-6
  max_sweeps: null  # 1000, those of a rescue included
  rescue: null      # true; false leaves a trial that fits badly or stalls as it is
  memory_mb: null   # 32 on a CPU, 2048 elsewhere
