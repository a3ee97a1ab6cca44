"""Logs, memory limits and odd terminals."""

import io
import itertools
import re
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from toys import boxed, line, quick, relax

import stochcont_lab as scl
from stochcont_lab._lab.presets import script_of
from stochcont_lab._runs import progress
from stochcont_lab._support import limits, quotas


def test_a_log_gets_a_few_lines_and_a_terminal_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count(0, 1000).__next__))
    quick().run()
    log = capsys.readouterr().err
    assert "\r" not in log and 2 < len(log.splitlines()) < 40 and re.search(r"p = 1; [\d,]+ calls; done\n$", log)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    quick(max_points=2).run()
    assert "\r2 points" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("0::/", "memory.max"),
        ("5:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_budget_follows_a_control_group(tmp_path, monkeypatch, membership, file):
    for name, text in {"own": membership, "job/step/memory.max": "max", file: f"{2**26}\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(quotas, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(quotas, "_GROUPS", tmp_path)
    assert limits.memory_budget() == 2**25


def test_the_memory_budget_follows_slurm(monkeypatch):
    for name, value in {"MEM_PER_NODE": "0", "MEM_PER_CPU": "16", "CPUS_ON_NODE": "4"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert limits.memory_budget() == 2**25


def test_a_report_can_be_printed_in_any_encoding(monkeypatch):
    def failing(x, p, tau, rng):
        raise ValueError("ρ is negative")

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(scl.check_model(line(failing), at=(0, 1)))


def test_helper_threads_do_not_keep_the_process_alive():
    threads = set()

    def evolve(x, p, tau, rng):
        threads.add(threading.current_thread())
        while len(threads) < 2:
            threading.Event().wait(0.001)
        return relax(x, p, tau, rng)

    scl.probe(line(evolve, vectorized=False), (0, 0), tau=1, M=4, sigma=0.1, n_fit=4, workers=2)
    assert all(thread.daemon for thread in threads - {threading.current_thread()})


def test_a_value_that_only_rounding_tells_from_a_bound_is_that_bound():
    assert quick(bounds=(0, 0.3), at=np.arange(0, 0.31, 0.1)).settings.at == (0, 0.1, 0.2, 0.3)
    with pytest.raises(ValueError, match=r"p=0\.3000001,"):
        quick(bounds=(0, 0.3), at=[0.3000001])


def test_the_dashboard_has_a_script_for_a_run_whose_first_state_was_not_saved(tmp_path):
    quick(boxed(lambda x: SimpleNamespace(x=x), lambda s: s.x), state=SimpleNamespace(x=0.0)).save(tmp_path / "run.h5")
    assert "state=state" in script_of(scl.load(tmp_path / "run.h5"))
