# @package _global_
# For train. PAKRON with five layers.
receiver: {name: pakron}
system: {K: 24}
