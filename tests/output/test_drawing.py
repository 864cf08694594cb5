"""Pictures show what is there."""

import numpy as np
import pytest

from fem_crista import Profile, Snapshot
from fem_crista.plotting import rasteriser
from fem_crista.plotting.style import new_figure, save_figure
from fem_crista.results.revolution import revolve

ANGLE = np.linspace(0, np.pi, 201)
SPHERE = Profile(0, {"z_nm": -np.cos(ANGLE), "r_nm": np.sin(ANGLE)}, None)


def test_each_pixel_shows_the_nearest_point_of_the_surface():
    sphere = revolve(SPHERE, 200)
    view = rasteriser.view_of(sphere.points)
    picture = rasteriser.render(sphere, sphere.points @ view.axes[2], view, 200, 200)
    depth, pitch = picture.values[picture.light > 0], view.grid(200, 200)[2]
    assert len(depth) * pitch**2 == pytest.approx(np.pi, rel=5e-3)
    assert depth.sum() * pitch**2 == pytest.approx(2 * np.pi / 3, rel=5e-3)


def test_quick_side_view_matches_the_triangles():
    sphere = revolve(SPHERE, 200)
    view = rasteriser.view_of(sphere.points, rasteriser.SIDE_ON)
    slow = rasteriser.render(sphere, sphere.points[:, 2], view, 200, 200)
    quick = rasteriser.render_side_on(SPHERE, SPHERE.columns["z_nm"], view, 200, 200)
    assert np.abs(quick.light - slow.light).mean() < 0.01
    assert np.abs(quick.values - slow.values)[slow.light > 0].max() < 1e-6


def test_surface_is_cut_open_only_if_it_hides_another():
    one = revolve(SPHERE)
    cells = np.vstack([one.cells, one.cells + len(one.points)])
    nested = Snapshot(0, np.vstack([one.points, 0.7 * one.points]), cells, {})
    view = rasteriser.view_of(one.points)
    assert rasteriser.cut_open(one, view) is None
    radii = np.linalg.norm(nested.points, axis=1)
    picture = rasteriser.render(nested, radii, rasteriser.cut_open(nested, view), 50, 50)
    assert picture.values[25, 25] == pytest.approx(0.7)


def test_dollar_signs_in_labels_are_text(tmp_path):
    text = r"$\nonsense^^$"
    figure, (bars, lines) = new_figure(1, 2)
    bars.bar([text], [1], label=text)
    bars.set(title=text, xlabel=text)
    bars.legend()
    lines.loglog([1, 100])
    figure.suptitle(text)
    save_figure(figure, tmp_path / "figure.png")
    assert all(label.get_parse_math() for label in lines.get_yticklabels())
    with pytest.raises(ValueError, match="nonsense"):
        lines.text(0, 1, text)
        save_figure(figure, tmp_path / "math.png", mathtext=True)
    assert [path.name for path in tmp_path.iterdir()] == ["figure.png"]
