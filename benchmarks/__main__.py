"""Run the named parts of the benchmark, or all of them."""

import argparse
import os
import platform

import jax

from . import (
    ablation,
    accuracy,
    advice,
    features,
    first_fit,
    gpu,
    merging,
    outcomes,
    own_family,
    reading,
    releases,
    scale,
    shapes,
    sparsity,
    speed,
    surveys,
    walls,
)

PARTS = {
    "speed": speed.run,
    "first-fit": first_fit.run,
    "features": features.run,
    "releases": releases.run,
    "scale": scale.run,
    "sweep": scale.sweep,
    "wide": scale.wide,
    "huge": scale.huge,
    "gpu": gpu.run,
    "ablation": ablation.run,
    "accuracy": accuracy.run,
    "held-out": accuracy.held_out,
    "awkward": advice.awkward,
    "suggested": advice.labelled,
    "in-steps": advice.in_steps,
    "sparsity": sparsity.run,
    "merging": merging.run,
    "long-chains": accuracy.long_chains,
    "shapes": shapes.run,
    "stepmix": shapes.beside_stepmix,
    "outcomes": outcomes.run,
    "predictors": surveys.predictors,
    "weighted": surveys.weighted,
    "reading": reading.run,
    "walls": walls.run,
    "own-family": own_family.restated,
    "growth": own_family.growth,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - PARTS.keys():
        parser.error(f"unknown parts: {', '.join(unknown)}")
    # Some parts start further processes, each of which would take three quarters of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # JAX's default device is the GPU when there is one.
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, on {jax.devices()[0].device_kind}")
    for part in parts:
        print(f"\n== {part}")
        PARTS[part]()
