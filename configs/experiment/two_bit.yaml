# @package _global_
# For train. A surface with four phase states.
phase_bits: 2
