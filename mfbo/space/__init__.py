"""What can be asked of a simulator: inputs, fidelities, costs and input distributions."""
