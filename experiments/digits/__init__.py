"""The digit trial: real pixels, with simulated times whose hazards are known."""
