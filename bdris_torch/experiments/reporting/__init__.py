"""Tables, figures and TensorBoard events, all made from plain rows of results."""
