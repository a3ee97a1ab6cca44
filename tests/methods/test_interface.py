"""A new method is one class and one entry in the table, with no edit to the engine."""

from dataclasses import replace

import lab_runs
import numpy as np
import pytest
import systems
from toys import plain

import stochcont_lab as scl
from stochcont_lab._estimation.geometry import orthogonal_basis
from stochcont_lab._estimation.spectrum import Spectrum
from stochcont_lab._methods.fits import make_fit
from stochcont_lab._methods.interface import Method
from stochcont_lab._methods.outcomes import Estimate, Miss
from stochcont_lab._methods.table import METHODS


class Newton(Method):
    """Newton's method by finite differences, for a model without noise."""

    def correct(self, work, aim):
        y, scale, axes = aim.y, work.scale, np.eye(len(aim.y))
        basis = orthogonal_basis(axes[0] if aim.fixed_p else aim.tangent)
        for _ in range(10):
            work.listen(y[0])
            h = np.where(y < work.high, 1e-7, -1e-7)
            starts = np.vstack([y, y + axes * h * scale])
            outcome = yield from work.lift("differencing", starts, [work.knobs.tau])
            g = (outcome.x[0] - starts[:, 1:]) / scale[1:]
            jacobian = (g[1:] - g[0]).T / h
            step = -basis @ np.linalg.solve(jacobian @ basis, g[0]) * scale
            y = work.clip(y + step)
            if np.abs(step / scale).max() < 1e-9:
                of_map = jacobian[:, 1:] + axes[1:, 1:]
                spectrum = Spectrum.of(of_map, of_map[np.newaxis], work.knobs.tau)
                fit = make_fit(starts[:, 1] - y[1], g[:, 0] * scale[1], work.knobs, y, axes[1], spectrum.modulus[0])
                yield fit
                tangent = np.linalg.svd(jacobian)[2][-1] * scale
                return Estimate(y, np.abs(step), "ok", spectrum, tangent, 0.0, outcome, fit)
        return Miss("Newton's method did not converge")


def test_plain_newton_passes_both_folds_and_is_saved(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "newton", Newton())
    run = scl.Continuation(systems.cusp(0), (-1, -1.3), (-1, 1), method="newton", tau=0.3)
    frame = run.run(progress=False).to_frame()
    assert run.branch.stop_reason == "bound"
    np.testing.assert_allclose(frame.p, frame.x**3 - frame.x, atol=1e-7)
    assert ((frame.stability == "unstable") == (frame.x.abs() < 3**-0.5)).all()
    np.testing.assert_allclose(run.branch.special_points.p, [systems.CUSP_FOLD, -systems.CUSP_FOLD], atol=1e-3)
    run.save(tmp_path / "run.h5")
    assert scl.load(tmp_path / "run.h5").to_frame().equals(frame)


class Amending(Newton):
    """Calls each point unstable, against its spectrum, only when the next is found; and moves every fold by then."""

    def next_point(self, work, advance):
        found = yield from advance(self, work)
        if work.nodes:
            *earlier, last = work.nodes
            point = replace(last.point, stability="unstable", n_unstable=1, status="contradicted")
            folds = [replace(node, specials=tuple(_moved(s) for s in node.specials)) for node in earlier]
            earlier = [new if old.specials else old for old, new in zip(earlier, folds, strict=True)]
            work.nodes = (*earlier, replace(last, point=point))
        return found


def _moved(special):
    return replace(special, p=round(special.p, 1), p_se=0.25)


@pytest.mark.parametrize("log_p", [False, True])
def test_amended_points_reach_the_results_the_checkpoint_and_the_dashboard(log_p, monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "amending", Amending())
    model = systems.sde(lambda x, p: p - 3 + x - x**3, 0)
    run = scl.Continuation(model, (2.5, -1.2), (2, 4), method="amending", tau=0.3, log_p=log_p, ds=0.08)
    diagram = scl.Diagram.of(run)
    run.checkpoint, diagram.checkpoint = tmp_path / "run.h5", tmp_path / "diagram.h5"
    lab = scl.Lab(run)
    try:
        first = run.step()
        lab._refresh()
        lab._workspace.choose(lab._workspace.active, 0)
        for _ in run:
            assert plain(scl.load(run.checkpoint).branch) == plain(run.branch)
            if len(run.branch.specials) == 2:
                break
        lab._refresh()
        assert first.stability == "stable" and "Flagged as contradicted: plain simulation" in lab_runs.text(lab)
        assert set(lab._board.diagram.points.data["stability"][:-1]) == {"unstable"}
        fold = run.branch.specials[0]
        assert lab._board.diagram.specials.data["p"][0] == fold.p == pytest.approx(np.exp(1.2) if log_p else 3.4)
    finally:
        lab.close()
    for result in (run, diagram, scl.load(diagram.checkpoint)):
        frame = result.to_frame()[:-1]
        assert set(zip(frame.stability, frame.n_unstable, frame.status, strict=True)) == {
            ("unstable", 1, "contradicted")
        }
    assert scl.load(diagram.checkpoint).special_points.p[0] == fold.p
