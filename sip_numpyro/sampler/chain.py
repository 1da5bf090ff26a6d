"""The choices of a run, and what one sweep hands to the next."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..families.components import Components
from ..model.state import Mixture
from ..numerics.shapes import Index, Scalar
from ..system.arguments import as_count

# From this many rows on, passes over them are most of a sweep's cost, and the warm-up needs help.
MANY_ROWS = 5000
TUNED = ("means", "gamma", "zeta")
# The fields of the moves that some sweeps skip.
INTERMITTENT = ("accept_birth_death", "accept_split_merge", "accept_guided_split_merge", "accept_hamiltonian")


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a run."""

    moves: str = "auto"
    sweeps_per_draw: int = 1
    birth_prob: float = 0.5
    store_allocations: bool = True
    num_missing: int = 0
    many_rows: bool = False

    def __post_init__(self) -> None:
        if self.moves not in ("auto", "paper"):
            raise ValueError(f"moves must be 'auto' or 'paper', got {self.moves!r}.")
        if not 0 < self.birth_prob < 1:
            raise ValueError(f"birth_prob must lie strictly between 0 and 1, got {self.birth_prob}.")
        object.__setattr__(self, "sweeps_per_draw", as_count("sweeps_per_draw", self.sweeps_per_draw))


class Chain(NamedTuple):
    """The whole state of a chain. Only ``cells`` depends on the data, and each sweep brings it in line."""

    mixture: Mixture
    log_steps: dict[str, Scalar]
    sweeps_done: Index
    warmup_sweeps: Index
    start_size: Index
    rates: dict[str, Scalar]  # as the intermittent moves last reported them
    cells: Any = None  # a Matrix of the exact values behind the rows, where some are rounded or censored

    @classmethod
    def new(cls, mixture: Any, warmup_sweeps: Any, start_size: Any = 0, cells: Any = None) -> "Chain":
        log_steps = {name: jnp.zeros(()) for name in TUNED}
        done, warmup, size = (jnp.asarray(count, jnp.int32) for count in (0, warmup_sweeps, start_size))
        return cls(mixture, log_steps, done, warmup, size, dict.fromkeys(INTERMITTENT, jnp.zeros(())), cells)

    @property
    def warming_up(self) -> Any:
        return self.sweeps_done < self.warmup_sweeps

    def to_named(self) -> dict[str, Any]:
        """The state as a checkpoint holds it. These names are part of the file format."""
        mixture = self.mixture
        return {
            "num_components": mixture.size,
            "log_weights": mixture.components.log_weight,
            "locations": mixture.components.location,
            "params": mixture.components.params,
            "gamma": mixture.gamma,
            "zeta": mixture.zeta,
            **{f"shared_{name}": value for name, value in mixture.shared.items()},
            **{f"log_step_{name}": value for name, value in self.log_steps.items()},
            "sweeps_done": self.sweeps_done,
            "warmup_sweeps": self.warmup_sweeps,
            "start_size": self.start_size,
            **self.rates,
            **({} if self.cells is None else {"cells": self.cells}),
        }

    @classmethod
    def from_named(cls, named: Mapping[str, Any]) -> "Chain":
        def group(prefix: str) -> dict[str, Any]:
            return {
                name.removeprefix(prefix): value for name, value in named.items() if name.startswith(prefix)
            }

        components = Components(
            log_weight=named["log_weights"], location=named["locations"], params=named["params"]
        )
        mixture = Mixture(
            size=named["num_components"],
            components=components,
            gamma=named["gamma"],
            zeta=named["zeta"],
            shared=group("shared_"),
        )
        return cls(
            mixture=mixture,
            log_steps=group("log_step_"),
            sweeps_done=named["sweeps_done"],
            warmup_sweeps=named["warmup_sweeps"],
            start_size=named["start_size"],
            rates={name: named[name] for name in INTERMITTENT},
            cells=named.get("cells"),
        )
