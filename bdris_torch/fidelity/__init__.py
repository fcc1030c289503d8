"""The data fidelity ‖Y − model‖² of each model of the signal, and the normal equations that it gives."""
