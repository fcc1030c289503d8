# @package _global_
# For train. A sweep over the prior of both channels, three seeds each. channel.file=BANK runs it on a site.
receiver:
  priors:
    G: gaussian
    H: ${receiver.priors.G}
design: chirp
W_limit: power
train: {steps: 200, batch_size: 32}
rivals: [untrained]
hydra:
  sweeper:
    params:
      receiver.priors.G: null,gaussian,mixture,sparse,neural
      seed: 0,1,2
