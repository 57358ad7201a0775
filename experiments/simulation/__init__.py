"""The paper's simulations: six families of event times, the ablation of heads, and the node study."""
