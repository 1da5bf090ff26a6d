"""From draws to answers. This package needs the model, not the sampler."""
