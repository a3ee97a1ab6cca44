"""The memory that a container or a batch system grants this process."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def granted_memory() -> list[int]:
    """Return every limit that applies, in bytes."""
    return [limit for limit in (*_group_limits(_MEMBERSHIP, _GROUPS), *_slurm_limits()) if limit > 0]


@functools.cache
def _group_limits(membership: Path, root: Path) -> tuple[int, ...]:
    """Return the limits of this process's control groups, of either version, and of all groups above them."""
    groups = ["/"]  # in a container, its own
    with contextlib.suppress(OSError, ValueError):
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
        groups += [group for _, kinds, group in entries if not kinds or "memory" in kinds.split(",")]
    folders = {str(folder).lstrip("/") for group in groups for folder in (group, *PurePosixPath(group).parents)}
    limits = []
    for folder in folders:
        for file in (root / folder / "memory.max", root / "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # "max" stands for no limit
                limits.append(int(file.read_text()))
    return tuple(limits)


def _slurm_limits() -> Iterator[int]:
    """Yield what the job asked for, since not every cluster enforces that through a control group."""
    with contextlib.suppress(KeyError, ValueError):
        yield int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20
    with contextlib.suppress(KeyError, ValueError):
        cores = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK", "1")
        yield int(os.environ["SLURM_MEM_PER_CPU"]) * int(cores) * 2**20
