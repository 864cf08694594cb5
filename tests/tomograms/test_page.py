"""view.html in a real browser. A script added to a copy of the page plays the user."""

import html
import json
import os
import re
import resource
import shutil
import subprocess

import numpy as np
import pytest
from reference_cases import case
from rough_meshes import sphere

from fem_crista import Snapshot, run
from fem_crista.plotting.viewer import write_page

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(
    not CHROMIUM, reason="view.html is not tested: there is no chromium"
)

USER = """<script>
const errors = [], seen = {}, pause = () => new Promise(done => setTimeout(done, 20));
addEventListener("error", event => errors.push(event.message));
addEventListener("securitypolicyviolation", event => errors.push(event.blockedURI));
const picture = document.querySelector("canvas");
const text = id => document.getElementById(id).textContent;
function point(type, options) {
  const box = picture.getBoundingClientRect(), Kind = type === "wheel" ? WheelEvent : PointerEvent;
  const middle = { clientX: box.left + box.width / 2, clientY: box.top + box.height / 2 };
  picture.dispatchEvent(new Kind(type, { ...middle, ...options }));
}
function set(id, value) {
  document.getElementById(id).value = value;
  document.getElementById(id).dispatchEvent(new Event("input", { bubbles: true }));
}
async function look(name) {
  await pause();
  point("pointermove", {});
  const { width, height } = picture;
  const row = picture.getContext("2d").getImageData(0, Math.round(height / 2), width, 1).data;
  const covered = [...Array(width).keys()].filter(x => row[4 * x + 3]);
  seen[name] = {
    value: parseFloat(text("probe").split(":")[1]), across: covered.length, left: covered[0],
    colour: [...row.slice(4 * Math.round(width / 2)).slice(0, 3)], time: text("moment"),
    limits: [text("low"), text("high")], title: document.title,
    caution: document.getElementById("caution").offsetHeight && text("caution"),
  };
}
(async () => {
  await look("first");
  STEPS
  seen.errors = [...errors, ...performance.getEntriesByType("resource").map(entry => entry.name)];
  document.body.textContent = `SEEN${JSON.stringify(seen)}SEEN`;
})();
</script></body>"""


def browse(page, steps, folder):
    copy = folder / "copy.html"
    copy.write_text(
        page.read_text("utf-8").replace("</body>", USER.replace("STEPS", steps)), "utf-8"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom virtual-time-budget=5000"
    flags += " window-size=900,600" + " no-sandbox" * (os.geteuid() == 0)
    command = [
        CHROMIUM,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'u'}",
    ]
    most = resource.getrlimit(resource.RLIMIT_AS)[1]  # Chromium reserves far more than it uses
    done = subprocess.run(
        [*command, copy.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (most, most)),
    )
    found = re.search(r"<body>SEEN(.*)SEEN", done.stdout)
    assert found, done.stderr[-2000:]
    seen = json.loads(html.unescape(found[1]))
    assert not seen.pop("errors")
    return seen


def test_a_surface_can_be_turned_zoomed_cut_and_read(tmp_path):
    points, faces = sphere(20, 3000)
    fields = {"x_nm": points[:, 0], "y_nm": points[:, 1], "z_nm": points[:, 2]}
    title = '</script> & "ß"'
    write_page(
        tmp_path / "a.html",
        title,
        [Snapshot(0, points + 1e7, faces, fields)],
        "z_nm",
        axes=np.eye(3),
        guessed_sides=0.25,
    )
    steps = """
      set("field", 0); point("pointermove", {buttons: 1, movementX: 200}); await look("right");
      document.getElementById("reset").click();
      set("field", 1); point("pointermove", {buttons: 1, movementY: 200}); await look("down");
      point("wheel", {deltaY: 100}); await look("smaller");
      point("pointermove", {buttons: 1, shiftKey: true, movementX: 30}); await look("moved");
      set("field", -1); await look("outside");
      set("cut", 0.5); await look("inside");"""
    seen = browse(tmp_path / "a.html", steps, tmp_path)
    assert seen["first"]["title"] == title
    assert "25% of this membrane are a guess" in seen["first"]["caution"]
    assert list(map(float, seen["first"]["limits"])) == pytest.approx([-20, 20], abs=0.02)
    # A drag to the right brings the left side to the front, and one downwards the top.
    values = [seen[name]["value"] for name in ("first", "right", "down")]
    assert values == pytest.approx([20, -20, 20], abs=0.1)
    # On a busy machine the window may not yet have its size at the first look.
    assert seen["smaller"]["across"] / seen["down"]["across"] == pytest.approx(0.8, abs=0.01)
    assert seen["moved"]["left"] - seen["smaller"]["left"] == pytest.approx(30, abs=1)
    assert [np.argmax(seen[name]["colour"]) for name in ("outside", "inside")] == [0, 2]


def test_a_results_page_shows_its_states(tmp_path):
    changes = {
        "protons": {"prescribed": {"shape": "uniform", "amplitude": "0.005 / nm"}},
        "time": {"periods": 1, "steps_per_period": 8},
    }
    run(case("tube_fast_drive", changes), tmp_path / "out")
    steps = """set("time", 0); await look("start"); set("time", 2); await look("quarter");"""
    seen = browse(tmp_path / "out" / "view.html", steps, tmp_path)
    values = [seen[name]["value"] for name in ("first", "start", "quarter")]
    assert values == pytest.approx([0.005, 0, 0.0025], abs=1e-7)
    assert not seen["first"]["caution"]
    assert seen["start"]["time"] == "0 ms" != seen["quarter"]["time"]
