"""The settings of a fit, and the presets that choose them."""
