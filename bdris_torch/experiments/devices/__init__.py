"""Whether a device computes what the CPU does, on every path through the library."""
