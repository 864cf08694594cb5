"""The work that the benchmarks time, each job in a process of its own. Prints one line of JSON."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fem_crista

CASES = Path(__file__).parents[1] / "tests" / "cases"
PANCAKE = Path(__file__).with_name("pancake.toml")
UPTAKE_PER_S = 2263.24  # of adp_tube.toml, by spectral elements
VOXEL_NM, WAVE_NM, AMPLITUDE_NM = 1.5, 150.0, 15.0  # of the made segmentation


def vesicle(size: str) -> dict:
    case = fem_crista.load_case(CASES / "vesicle_prolate.toml", {"mesh.size": size})
    summary = fem_crista.simulate(case).summary
    return {"energy": summary["bending_energy_over_8pi_kappa"], "triangles": summary["cells"]}


def unreached_contact(domain: str, gap: str = "") -> dict:
    """A tube that bulges in time, solved twice so that the forms are loaded."""
    values = {"model.domain": domain, "time": {"duration": "20 us", "step": "0.2 us"}}
    case = fem_crista.load_case(CASES / "bulge_axisymmetric.toml", values)
    plain = fem_crista.simulate(case).history["energy_pN_nm"]
    start = time.perf_counter()
    result = fem_crista.simulate(fem_crista.with_values(case, {"contact.gap": gap or None}))
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "error": abs(result.history["energy_pN_nm"] / plain - 1).max()}


def pancake(size: str, steps: str, jacobian: str = "kept") -> dict:
    """The first `steps` of the period, against the same steps on a fine axisymmetric mesh."""
    from mpi4py import MPI

    from fem_crista.simulation import Simulation
    from fem_crista.solvers.newton import Newton

    case = fem_crista.load_case(PANCAKE, {"mesh.size": size, "time.periods": int(steps) / 50})
    Newton.reuses_jacobian = jacobian == "kept"
    simulation = Simulation(case)
    start = time.perf_counter()
    volumes = np.array([step.measures["volume_nm3"] for step in simulation.steps()])
    seconds = time.perf_counter() - start
    memory = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024
    Newton.reuses_jacobian = True
    curve = fem_crista.with_values(case, {"model.domain": "axisymmetric", "mesh.size": "0.4 nm"})
    exact = fem_crista.simulate(curve).history["volume_nm3"]
    error = np.abs(volumes - volumes[0] - exact + exact[0]).max() / np.ptp(exact)
    facts = {"seconds": seconds, "error": error, "mebibytes": memory}
    return facts | {"triangles": simulation.summary()["cells"]} if MPI.COMM_WORLD.rank == 0 else {}


def lumen_case(size: str, is_steady: bool = False) -> fem_crista.Case:
    """The tube whose carriers drain its ADP, on tetrahedra, for the 100 ms in which it settles."""
    in_time = {"duration": "100 ms", "tolerance": 1e-3, "scheme": "bdf2"}
    values = {"model.domain": "surface", "mesh.size": size}
    return fem_crista.load_case(
        CASES / "adp_tube.toml", values | ({} if is_steady else {"time": in_time})
    )


def lumen(size: str, time_keys: str) -> dict:
    """That tube, "steady" or "in_time", with its meshing, against its exact steady uptake."""
    result = fem_crista.simulate(lumen_case(size, time_keys == "steady"))
    return {
        "error": abs(result.summary["uptake_per_s"] / UPTAKE_PER_S - 1),
        "tetrahedra": len(result.frames[-1].volumes["lumen"].cells),
    }


def wavy_sheet(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The height of a sheet like an egg box over (x, y), and (−∂z/∂x, −∂z/∂y, 1) on a last axis."""
    k = 2 * np.pi / WAVE_NM
    z = AMPLITUDE_NM * (1.5 + np.sin(k * x) * np.sin(k * y))
    slopes = np.array([np.cos(k * x) * np.sin(k * y), np.sin(k * x) * np.cos(k * y)])
    return z, np.stack([*(-AMPLITUDE_NM * k * slopes), np.ones_like(z)], axis=-1)


def save_wavy_label(path: Path, side_nm: float) -> float:
    """Save a square of that sheet as a label 4.5 nm thick, and return its area in nm²."""
    z, normals = wavy_sheet(*np.mgrid[0:side_nm:VOXEL_NM, 0:side_nm:VOXEL_NM])
    stretch = np.linalg.norm(normals, axis=-1)
    levels = np.arange(0, 3 * AMPLITUDE_NM, VOXEL_NM)[:, None, None]
    np.save(path, np.abs(levels - z.T) < 2.25 * stretch.T)
    return stretch.sum() * VOXEL_NM**2


def segmentation(side_nm: str) -> dict:
    """The import and the report of such a label, without the loading of the libraries."""
    with tempfile.TemporaryDirectory() as folder:
        for side in 60, float(side_nm):
            area = save_wavy_label(path := Path(folder, f"{side}.npy"), side)
            start = time.perf_counter()
            found = fem_crista.inspect_mesh(path, voxel_size=f"{VOXEL_NM} nm")
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "error": abs(found["measures"][0]["area_nm2"] / area - 1)}


def particles(count: str, side_nm: str = "600") -> dict:
    """The set-up of a run with a STAR list of pumps 8 nm above that sheet, less its import."""
    from fem_crista.importing.import_cache import imports_kept
    from fem_crista.preview import preview

    x, y = np.random.default_rng(0).uniform(10, float(side_nm) - 10, (2, int(count)))
    z, normals = wavy_sheet(x, y)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    centres = (np.column_stack([x, y, z]) + 8 * normals) / VOXEL_NM
    tilt, psi = np.arccos(normals[:, 2]), np.arctan2(normals[:, 1], -normals[:, 0])
    rows = np.column_stack([centres, 0 * psi, np.degrees(tilt), np.degrees(psi)])
    names = "CoordinateX", "CoordinateY", "CoordinateZ", "AngleRot", "AngleTilt", "AnglePsi"
    header = "\n".join(["data_particles", "loop_", *(f"_rln{name}" for name in names)])
    with tempfile.TemporaryDirectory() as folder, imports_kept():
        save_wavy_label(label := Path(folder, "sheet.npy"), float(side_nm))
        np.savetxt(star := Path(folder, "pumps.star"), rows, "%.3f", header=header, comments="")
        geometry = {"kind": "mesh", "file": str(label), "voxel_size": f"{VOXEL_NM} nm"}
        source = {"file": str(star), "width": "5 nm", "rate": "600 / s"}
        tables = {
            "geometry": geometry | {"inside": "lumen"},
            "model": {"mechanics": "rigid"},
            "protons": {"diffusivity": "1e7 nm^2/s", "baseline": "0 / nm^2", "sources": [source]},
            "time": {"duration": "1 ms", "step": "1 ms"},
            "mesh": {"size": "6 nm"},
        }
        case = fem_crista.make_case(tables)
        preview(case)  # it leaves the mesh in the cache
        start = time.perf_counter()
        preview(case)
        seconds = time.perf_counter() - start
        (found,) = fem_crista.simulate(case).summary["particles"].values()
    return {"seconds": seconds, "error": abs(found["distance_median_nm"] / 8 - 1)}


if __name__ == "__main__":
    if result := globals()[sys.argv[1]](*sys.argv[2:]):
        print(json.dumps(result))
