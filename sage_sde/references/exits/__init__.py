"""Where and when one state leaves its domain, by the scale and the speed of its diffusion."""
