"""Learning a receiver and a design. Nothing outside this package imports Lightning."""
