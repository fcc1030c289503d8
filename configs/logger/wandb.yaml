wandb:              # needs the package wandb
  project: bdris
  offline: false
