"""The progress line of a fit: its phase, its present R-hat, and the time that is left."""

import time
from typing import Self

from tqdm import tqdm

from ..posterior.diagnostics.convergence import r_hat
from .chains import Chains

FEWEST_DRAWS = 20
SECONDS_BETWEEN_R_HATS = 1.0
WATCHED = ("num_clusters", "log_rows")


class ProgressLine:
    def __init__(self, chains: Chains, shown: bool, deadline: float) -> None:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
        self.bar = tqdm(
            desc="compiling", total=chains.total, initial=chains.done, bar_format=layout, disable=not shown
        )
        self.chains, self.deadline = chains, deadline
        self.r_hat, self.next_r_hat = "", 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()

    def _status(self) -> str:
        chains, now = self.chains, time.monotonic()
        if chains.kept >= FEWEST_DRAWS and (now >= self.next_r_hat or chains.done >= chains.total):
            sites, stats = chains.first(chains.kept)
            worst = max(r_hat({**sites, **stats}[name]) for name in WATCHED)
            self.r_hat, self.next_r_hat = f"R-hat {worst:.2f}, ", now + SECONDS_BETWEEN_R_HATS
        least, most = (
            tqdm.format_interval(min(seconds, max(self.deadline - now, 0)))
            for seconds in chains.seconds_left()
        )
        return f"{self.r_hat}{least} left" + (
            f", or up to {most} if the chains disagree" if most != least else ""
        )

    def end(self, reason: str) -> None:
        self.bar.set_postfix_str(f"{reason}, so it goes on with more")

    def update(self) -> None:
        bar, chains = self.bar, self.chains
        if bar.disable:
            return
        if stage := chains.stage:
            done, bar.total, phase = stage.done, stage.total, f"warm-up on {stage.num_rows:,} rows"
        else:
            sampling = f"sampling, {chains.effort.sweeps_per_draw} sweep(s) a draw"
            done, bar.total, phase = chains.done, chains.total, sampling if chains.kept else "warm-up"
        bar.set_description_str(phase, refresh=False)
        bar.set_postfix_str("" if stage else self._status(), refresh=False)
        bar.n = done  # a new stage or trial goes back
        bar.refresh()
