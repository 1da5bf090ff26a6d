"""What a prior implies, and how to choose one. This package needs the model, not the sampler."""
