"""Semi-blind tensor receivers for beyond-diagonal reconfigurable surfaces."""
