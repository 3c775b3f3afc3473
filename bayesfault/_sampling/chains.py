"""NUTS by nutpie, in blocks of draws, with one process per core.

A block depends only on the seed and on where the last one ended. So the draws are the same on any
number of cores, and the same whether or not the run was interrupted.
"""

import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._backend.nutpie_walk import walk
from bayesfault._config.settings import Sampler
from bayesfault._jobs.checkpoint import Block, Checkpoint, Walks
from bayesfault._jobs.forks import Forks, can_fork
from bayesfault._sampling.flat_model import FlatModel
from bayesfault._sampling.preconditioner import Density, Preconditioner

#: nutpie cannot be handed a mass matrix, so a later block spends these draws finding it again.
_RETUNE = 50
#: How far chains start from the mode, in posterior standard deviations.
_START_SPREAD = 2.0


@dataclass(eq=False)
class Chains:
    model: FlatModel
    preconditioner: Preconditioner
    settings: Sampler
    block_draws: int
    checkpoint: Checkpoint | None = None
    walks: Walks | None = None  #: those here are not sampled again, and new ones are added
    #: a pilot keeps its positions, and no results
    pilot: bool = False
    starts: Array | None = None  #: (chains, unknowns) where a pilot ended
    blocks: dict[tuple[int, int], Block] = field(default_factory=dict, init=False)
    _steps: Any = field(default_factory=lambda: multiprocessing.RawArray("q", 64), init=False)

    def _plan(self, draws: int) -> list[tuple[int, int]]:
        """Warm-up and kept draws of each block of a chain."""
        return [
            (
                self.settings.tune if first == 0 and self.starts is None else _RETUNE,
                min(self.block_draws, draws - first),
            )
            for first in range(0, draws, self.block_draws)
        ]

    def _name(self, chain: int, index: int) -> str:
        return f"{'pilot' if self.pilot else 'chain'}-{chain}-block-{index}"

    def run_block(
        self, chain: int, index: int, draws: int, last: Array | None
    ) -> tuple[Block, Block | None]:
        """The block, and its walk if that is new and wanted."""
        known = (self.walks or {}).get((chain, index))
        walked = known or self._walk(chain, index, draws, last)
        if self.pilot:
            return walked, None
        if known:
            self._steps[chain] += sum(self._plan(draws)[index])
        block, rng = dict(walked), np.random.default_rng([self.settings.seed or 0, chain, index, 2])
        block = self.model.results(self.preconditioner.position(block.pop("position")), rng) | block
        return block, None if known or self.walks is None else walked

    def _walk(self, chain: int, index: int, draws: int, last: Array | None) -> Block:
        tune, count = self._plan(draws)[index]
        rng = np.random.default_rng([self.settings.seed or 0, chain, index, self.pilot])
        size = len(self.model.start)
        density = self.preconditioner.wrap(self.model.density)
        if last is None:
            last = (
                scattered_start(density, size, rng) if self.starts is None else self.starts[chain]
            )

        def count_draw() -> None:
            self._steps[chain] += 1

        accept, seed = self.settings.target_accept, int(rng.integers(2**62))
        assert accept is not None
        positions, statistics = walk(density, last, tune, count, accept, seed, count_draw)
        block = {f"sample_stats/{name}": values for name, values in statistics.items()}
        return {"position": positions, **block, "last": positions[-1].copy()}

    def extend(self, draws: int, cores: int, report: Callable[[int, int], None]) -> Block:
        """Bring every chain to `draws`, and return arrays of shape (chain, draw, ...)."""
        plan, chains = self._plan(draws), range(self.settings.chains)
        forking = can_fork() and self.settings.backend != "jax"

        def advance(chain: int) -> None:
            for index in range(len(plan)):
                if (chain, index) not in self.blocks:
                    stored = self.checkpoint and self.checkpoint.load(self._name(chain, index))
                    if not stored:
                        last = self.blocks[chain, index - 1]["last"] if index else None
                        forks.submit((chain, index), chain, index, draws, last)
                        return
                    self.blocks[chain, index] = stored
                    self._steps[chain] += sum(plan[index])

        with Forks(self.run_block, cores if forking else 1) as forks:
            for chain in chains:
                advance(chain)
            while forks.unfinished:
                for (chain, index), (block, walked) in forks.finished(0.2):
                    self._keep(chain, index, block, walked)
                    advance(chain)
                report(sum(self._steps), len(chains) * int(np.sum(plan)))
        return {
            name: np.array(
                [
                    np.concatenate([self.blocks[c, i][name] for i in range(len(plan))])
                    for c in chains
                ]
            )
            for name in self.blocks[0, 0]
            if name != "last"
        }

    def _keep(self, chain: int, index: int, block: Block, walked: Block | None) -> None:
        self.blocks[chain, index] = block
        if walked and self.walks is not None:
            self.walks[chain, index] = walked
        if self.checkpoint is not None:
            self.checkpoint.save(self._name(chain, index), block)


def scattered_start(density: Density, size: int, rng: np.random.Generator) -> Array:
    """Wider apart than draws are, so that R̂ means something, but not where numbers overflow."""
    start = _START_SPREAD * rng.normal(size=size)
    for _ in range(20):
        with np.errstate(all="ignore"):
            if np.isfinite(np.append(*density(start))).all():
                break
        start /= 2
    return start
