"""NUTS by nutpie, in blocks of draws, with one process per core.

A block depends only on the seed and on where the last one ended. So the draws are the same on any
number of cores, and the same whether or not the run was interrupted.
"""

import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bayesfault._arrays import Array
from bayesfault._backend.nutpie_walk import walk
from bayesfault._config.settings import Sampler
from bayesfault._inference.sampling.flat_model import FlatModel
from bayesfault._inference.sampling.preconditioner import Density, Preconditioner
from bayesfault._jobs.checkpoint import Block, Checkpoint, Walks
from bayesfault._jobs.forks import Forks

#: nutpie cannot be handed a mass matrix, so a later block spends these draws finding it again.
_RETUNE = 50
#: How far chains start from the mode, in posterior standard deviations.
_START_SPREAD = 2.0


@dataclass(frozen=True, eq=False)
class _Stretch:
    """All that a worker needs for one block, beside the model."""

    preconditioner: Preconditioner
    settings: Sampler
    chain: int
    index: int
    tune: int
    draws: int
    pilot: bool
    last: Array | None  #: where it starts, unless that is to be drawn
    known_walk: Block | None
    walk_is_wanted: bool


def _run_block(model: FlatModel, steps: Any, stretch: _Stretch) -> tuple[Block, Block | None]:
    """The block, and its walk if that is new and wanted. `steps` counts each chain's draws."""
    known, chain = stretch.known_walk, stretch.chain
    walked = known or _walk(model, steps, stretch)
    if stretch.pilot:
        return walked, None
    if known:
        steps[chain] += stretch.tune + stretch.draws
    rng = np.random.default_rng([stretch.settings.seed or 0, chain, stretch.index, 2])
    block = dict(walked)
    block = model.results(stretch.preconditioner.position(block.pop("position")), rng) | block
    return block, walked if stretch.walk_is_wanted and not known else None


def _walk(model: FlatModel, steps: Any, stretch: _Stretch) -> Block:
    settings, start = stretch.settings, stretch.last
    rng = np.random.default_rng([settings.seed or 0, stretch.chain, stretch.index, stretch.pilot])
    density = stretch.preconditioner.wrap(model.density)
    if start is None:
        start = scattered_start(density, len(model.start), rng)

    def count_draw() -> None:
        steps[stretch.chain] += 1

    accept, seed = settings.target_accept, int(rng.integers(2**62))
    assert accept is not None
    positions, statistics = walk(
        density, start, stretch.tune, stretch.draws, accept, seed, count_draw
    )
    block = {f"sample_stats/{name}": values for name, values in statistics.items()}
    return {"position": positions, **block, "last": positions[-1].copy()}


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
    #: a copy by `replace`, such as a pilot, shares these workers
    forks: Forks | None = None

    def __post_init__(self) -> None:
        if self.forks is None:
            steps = multiprocessing.RawArray("q", self.settings.chains)
            self.forks = Forks(partial(_run_block, self.model), 1, steps)

    def _plan(self, draws: int) -> list[tuple[int, int]]:
        """Warm-up and kept draws of each block of a chain."""
        assert self.settings.tune is not None
        return [
            (
                self.settings.tune if first == 0 and self.starts is None else _RETUNE,
                min(self.block_draws, draws - first),
            )
            for first in range(0, draws, self.block_draws)
        ]

    def _name(self, chain: int, index: int) -> str:
        return f"{'pilot' if self.pilot else 'chain'}-{chain}-block-{index}"

    def _stretch(self, chain: int, index: int, tune: int, draws: int) -> _Stretch:
        last = None if self.starts is None else self.starts[chain]
        last = self.blocks[chain, index - 1]["last"] if index else last
        known = (self.walks or {}).get((chain, index))
        wanted = self.walks is not None
        return _Stretch(
            self.preconditioner,
            self.settings,
            chain,
            index,
            tune,
            draws,
            self.pilot,
            last,
            known,
            wanted,
        )

    def extend(self, draws: int, cores: int, report: Callable[[int, int], None]) -> Block:
        """Bring every chain to `draws`, and return arrays of shape (chain, draw, ...)."""
        plan, chains, forks = self._plan(draws), range(self.settings.chains), self.forks
        assert forks is not None
        forks.count = cores
        (steps,) = forks.shared
        steps[:] = [0] * len(steps)
        for chain, index in self.blocks:
            steps[chain] += sum(plan[index])

        def advance(chain: int) -> None:
            for index in range(len(plan)):
                if (chain, index) not in self.blocks:
                    stored = self.checkpoint and self.checkpoint.load(self._name(chain, index))
                    if not stored:
                        forks.submit((chain, index), self._stretch(chain, index, *plan[index]))
                        return
                    self.blocks[chain, index] = stored
                    steps[chain] += sum(plan[index])

        with forks:
            for chain in chains:
                advance(chain)
            while forks.unfinished:
                for (chain, index), (block, walked) in forks.finished(0.2):
                    self._keep(chain, index, block, walked)
                    advance(chain)
                report(sum(steps), len(chains) * int(np.sum(plan)))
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
