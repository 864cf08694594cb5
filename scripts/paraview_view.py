"""Open a result in ParaView, coloured by h on one scale for all times.

    FEM_CRISTA_RESULT=results/demo paraview --script=scripts/paraview_view.py
    pvpython scripts/paraview_view.py results/demo picture.png

It runs in ParaView's own Python, and needs nothing of fem-crista.
"""

import os
import sys
from pathlib import Path

from paraview import simple

FIELD = "h_per_nm2"


def show(folder):
    """Show the time at which h is largest. Returns the reader and the view."""
    path = Path(folder).resolve() / "crista.xdmf"
    if not path.exists():
        raise SystemExit(f"{path} does not exist. Name a folder that `fem-crista run` wrote.")
    reader = simple.XDMFReader(registrationName=path.parent.name, FileNames=[str(path)])
    values = reader.TimestepValues
    times = [values] if isinstance(values, float) else list(values) or [0.0]
    ranges = []
    for time in times:
        reader.UpdatePipeline(time)
        ranges.append(reader.PointData[FIELD].GetRange())
    peak = max(range(len(times)), key=lambda index: (ranges[index][1], index))

    view = simple.GetActiveViewOrCreate("RenderView")
    scene = simple.GetAnimationScene()
    scene.UpdateAnimationUsingDataTimeSteps()
    scene.AnimationTime = view.ViewTime = times[peak]
    view.UseColorPaletteForBackground, view.Background = 0, [1, 1, 1]
    view.OrientationAxesVisibility = 0

    display = simple.Show(reader, view)
    simple.ColorBy(display, ("POINTS", FIELD))
    display.NonlinearSubdivisionLevel = 2  # shows the curve of six-node triangles
    colours = simple.GetColorTransferFunction(FIELD)
    colours.AutomaticRescaleRangeMode = "Never"
    colours.RescaleTransferFunction(min(r[0] for r in ranges), max(r[1] for r in ranges))
    display.SetScalarBarVisibility(view, True)
    bar = simple.GetScalarBar(colours, view)
    bar.Title, bar.ComponentTitle = "h (protons per nm^2)", ""
    bar.TitleColor = bar.LabelColor = [0, 0, 0]
    bar.Orientation, bar.WindowLocation = "Horizontal", "Lower Center"
    bar.AddRangeLabels = 0
    if len(times) > 1:
        clock = simple.AnnotateTimeFilter(reader, Format="t = {time:.4g} s")
        simple.Show(clock, view).Color = [0, 0, 0]
        simple.SetActiveSource(reader)

    # The z axis runs across the picture, with the junction on the left.
    simple.Render(view)
    view.CameraFocalPoint, view.CameraPosition = [0, 0, 0], [0.2, 1, -0.35]
    view.CameraViewUp = [1, 0, 0]
    simple.ResetCamera(view)
    simple.Render(view)
    return reader, view


if __name__ != "paraview_view":  # ParaView's window does not call a script "__main__"
    words = [] if "FEM_CRISTA_RESULT" in os.environ else sys.argv[1:]
    reader, view = show(words[0] if words else os.environ.get("FEM_CRISTA_RESULT", "."))
    if len(words) > 1:
        view.ViewSize = [900, 450]
        x0, x1, y0, y1, z0, z1 = reader.GetDataInformation().GetBounds()
        if z1 - z0 > 2 * max(x1 - x0, y1 - y0):
            view.GetActiveCamera().Dolly(1.65)
        simple.SaveScreenshot(words[1], view, ImageResolution=view.ViewSize)
