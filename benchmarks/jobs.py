"""The work that the benchmarks time, each job in a process of its own. Prints one line of JSON."""

import json
import resource
import sys
import time
from pathlib import Path

import fem_crista

CASES = Path(__file__).parents[1] / "tests" / "cases"
PANCAKE = Path(__file__).with_name("pancake.toml")
UPTAKE_PER_S = 2263.24  # of adp_tube.toml, by spectral elements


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
    import numpy as np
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


if __name__ == "__main__":
    if result := globals()[sys.argv[1]](*sys.argv[2:]):
        print(json.dumps(result))
