"""Run every demo, and write docs/gallery.md with its pictures and numbers."""

import contextlib
import importlib
import runpy
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
HEAD = """# Gallery

Run a demo with `scripts/with-firedrake python demos/NAME.py`, or under `mpiexec`. It writes to `output/`.
All but the first take `--small` for a quick run, and share the helpers in `demos/_common.py`.
`scripts/with-firedrake python scripts/draw_gallery.py` redraws this page, numbers included.
"""
KELLER_SEGEL = r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla W * \rho), \quad W = \log|z| / 2\pi"
RODS = r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla W * \rho), \quad W = \alpha\sin^2(\text{the angle})"


def guarantees(r):
    return (
        f"The mass drifts by {r['relative mass drift']:.0e}, the least density is {r['minimum density']:.1e}, "
        f"and the free energy falls by {-r['change in free energy']:.3g}."
    )


def tables(r):
    return f"The errors differ from the paper's by at most {100 * max(r.values()):.2g}%."


# By section and demo: the title, the equation, and the check as a function of the demo's results.
SECTIONS = {
    "To begin": {
        "first_run": (
            "Particles in a well",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla (V + W * \rho)), "
            r"\quad V = |x|^2/2, \quad W = |z|^2/2",
            lambda r: (
                f"The mean of |x|² ends at {r['spread']:.3f}; in theory it is 1. This file can be copied anywhere."
            ),
        ),
    },
    "Aggregation": {
        "keller_segel": ("Keller-Segel chemotaxis", KELLER_SEGEL, guarantees),
        "collapse": (
            "Collapse on a mesh that refines itself",
            KELLER_SEGEL,
            lambda r: (
                f"The peak has grown {r['growth']:.0e}-fold at t = {r['time']:.4f}. "
                "The second moment bounds the time of blow-up by 0.039."
            ),
        ),
        "aggregation_3d": (
            "A self-gravitating cloud",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla W * \rho), \quad W = -\chi / 4\pi|z|",
            guarantees,
        ),
        "cell_sorting": (
            "Cells sort themselves by adhesion",
            r"\partial_t \rho_i = \nabla\cdot(\nabla\rho_i/10 "
            r"+ \rho_i\nabla(3(\rho_1 + \rho_2)^2/2 + \Sigma_j W_{ij} * \rho_j))",
            lambda r: (
                f"The sticky cells' mean squared radius is {r['ratio of spreads']:.2f} of the others'. " + guarantees(r)
            ),
        ),
        "parabolic_keller_segel": (
            "An attractant that you solve yourself",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho - 6\rho\nabla c), \quad \partial_t c = \Delta c - c + \rho",
            lambda r: f"The mode cos x grows at the rate {r['rate']:.3f}; linear theory gives 1.",
        ),
    },
    "Rods": {
        "doi_onsager_sphere": (
            "Rods in space",
            RODS,
            lambda r: f"The order parameter is {r['order']:.4f}; the Maier-Saupe equation gives 0.7901.",
        ),
        "phase_diagram": (
            "Branches of steady states",
            RODS,
            lambda r: (
                f"The bifurcations lie at α = {r['circle bifurcation']:.3f} and {r['sphere bifurcation']:.3f}, "
                f"and the fold at {r['sphere fold']:.3f}. Exactly, they are 4, 7.5 and 6.731."
            ),
        ),
    },
    "Transport": {
        "porous_medium": (
            "A front advances into vacuum",
            r"\partial_t \rho = \Delta\rho^2",
            lambda r: f"The relative l1 error against Barenblatt's solution is {r['error']:.1e}.",
        ),
        "kinetic_fokker_planck": (
            "A particle with inertia",
            r"\partial_t f + v \partial_x f - x \partial_v f = \partial_v (v f + \partial_v f)",
            lambda r: f"The l1 error against the exact Gaussian is {r['error']:.1e}.",
        ),
        "stokes_transport": (
            "A solute in Stokes flow",
            r"\partial_t \rho = \nabla\cdot(D\nabla\rho - u\rho), \quad \text{with an absorbing obstacle}",
            lambda r: (
                f"{r['entering']:.4f} enters, of a flow rate of 1. The budget closes to {abs(r['imbalance']):.0e}."
            ),
        ),
        "cell_uptake": (
            "A spherical cell behind a membrane",
            r"\partial_t \rho = \nabla\cdot(D\nabla\rho) - k\rho, "
            r"\quad \text{with the flux } P(\rho^- - \rho^+) \text{ through the membrane}",
            lambda r: f"The steady uptake is {r['uptake over theory']:.5f} times that of three resistances in series.",
        ),
    },
    "Free energies": {
        "spinodal": (
            "A blend separates",
            r"\partial_t c = \nabla\cdot(c(1 - c)\nabla\mu), "
            r"\quad \mu = \log\frac{c}{1 - c} + 3(1 - 2c) - 0.02 \Delta c",
            lambda r: (
                f"The phases differ by {r['contrast over theory']:.3f} times as much as in theory. " + guarantees(r)
            ),
        ),
        "dewetting": (
            "A film dewets",
            r"\partial_t h = \nabla\cdot(h^3\nabla(1/h^3 - 0.064/h^6 - \Delta h))",
            lambda r: f"A small wave grows at {r['rate over theory']:.3f} times the exact rate. " + guarantees(r),
        ),
        "hard_discs": (
            "Hard discs layer at a wall",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla \delta F/\delta\rho), "
            r"\quad F \text{ from fundamental measure theory}",
            lambda r: f"The density at a wall is {r['contact over pressure']:.3f} times the pressure. " + guarantees(r),
        ),
    },
    "Ions": {
        "poisson_nernst_planck": (
            "Two ions pass a charged obstacle",
            r"\partial_t c_\pm = \nabla\cdot(\nabla c_\pm \pm c_\pm\nabla\phi), "
            r"\quad -\varepsilon\Delta\phi = c_+ - c_-",
            lambda r: (
                f"The current is {r['current in']:.4f}, and differs by {abs(r['imbalance']):.0e} between the ends."
            ),
        ),
        "cyclic_voltammogram": (
            "A cyclic voltammogram",
            r"\partial_t c = \partial_x^2 c \text{ for } O \text{ and } R, "
            r"\quad \text{with the rate } k(O e^{-E/2} - R e^{E/2}) \text{ at } x = 0",
            lambda r: f"The reversible peak is {r['peak current']:.4f}; Randles and Ševčík give 0.4463.",
        ),
    },
    "Surfaces, regions and numbers": {
        "cell_polarity": (
            "A cell polarises",
            r"\partial_t v = \Delta v \text{ inside}, "
            r"\quad \partial_t m = \delta\Delta m + v(k + m^2/(1 + m^2)) - m \text{ on the membrane}",
            lambda r: (
                f"The mass drifts by {r['mass drift']:.0e}. The cap peaks at {r['peak']:.3f}, "
                f"where the upper plateau of a pinned wave is {r['plateau']:.3f}."
            ),
        ),
        "mos_capacitor": (
            "A MOS capacitor",
            r"-\nabla\cdot(\varepsilon\nabla\phi) = p - n - N \text{ in the silicon, and } 0 \text{ in the oxide}",
            lambda r: f"The capacitance differs from the exact curve by at most {100 * r['error']:.2f}%.",
        ),
        "constant_current": (
            "An electrode under a given current",
            r"\partial_t c = \partial_x^2 c \text{ for } O \text{ and } R, "
            r"\quad E \text{ such that } k(O e^{-E/2} - R e^{E/2}) = 1 \text{ at } x = 0",
            lambda r: f"Up to 0.9 of Sand's time, the potential is within {r['error']:.0e} of the exact one.",
        ),
    },
    "Inside Firedrake": {
        "irksome_form": (
            "The form under Irksome",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla V), \quad V = 2\sin^2(10t)\cos\pi x\cos\pi y",
            lambda r: f"The order in time is {r['order']:.2f}; Radau IIA has 3.",
        ),
        "inverse_potential": (
            "A well recovered with the adjoint",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla V), \quad V = k((x - a)^2 + (y - 1/2)^2)",
            lambda r: f"It finds k = {r['stiffness']:.3f} and a = {r['position']:.3f}; the true values are 6 and 0.7.",
        ),
        "inverse_kernel": (
            "A kernel recovered from noisy snapshots",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla W * \rho), \quad W = -k\exp(-|z|^2/2w^2)",
            lambda r: f"With 2% of noise it finds k = {r['strength']:.2f} and w = {r['width']:.3f}, for 5 and 0.15.",
        ),
        "steering": (
            "A blob steered into a ring",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla V(x, t))",
            lambda r: (
                f"The l1 distance from the target falls from {r['distance left alone']:.2f} to {r['distance']:.3f}."
            ),
        ),
    },
    "The paper's examples": {
        "accuracy_1d": (
            "Example 1: accuracy in 1D",
            r"\partial_t \rho = \partial_x(\partial_x \rho + \rho \partial_x(V + W * \rho)) + F, "
            r"\quad V = W = \cos x",
            tables,
        ),
        "fokker_planck": (
            "Example 2: the limiter",
            r"\partial_t \rho = \partial_x(\partial_x \rho + x\rho)",
            lambda r: (
                f"At long steps the least density is {r['long steps: minimum']:g} with the limiter, "
                f"and {r['long steps, no limiter: minimum']:.3f} without."
            ),
        ),
        "doi_onsager": (
            "Example 3: rods in the plane",
            RODS,
            lambda r: f"At α = 5, η tends to {r['eta at 5']:.6f}; the self-consistency equation gives 1.474270.",
        ),
        "accuracy_2d": (
            "Example 4: accuracy in 2D",
            r"\partial_t \rho = \nabla\cdot(\nabla\rho + \rho\nabla V) + F, \quad V = \sin x\sin y",
            tables,
        ),
        "keller_segel_box": (
            "Example 5: spreading and collapse",
            KELLER_SEGEL,
            lambda r: (
                f"The peak changes by a factor of {r['subcritical: growth']:.2f} below the mass 8π, "
                f"and of {r['supercritical: growth']:.0f} above it."
            ),
        ),
    },
}


def run(name):
    """The demo's results. Its picture goes to the gallery, in few colours to keep it small."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        if name == "first_run":
            results = runpy.run_path(str(ROOT / "demos" / "first_run.py"))
        else:
            results = importlib.import_module(name).main([])
        picture = Image.open(f"output/{name}.png").convert("RGB").quantize(256, dither=Image.Dither.NONE)
        picture.save(ROOT / "docs" / "gallery" / f"{name}.png", optimize=True)
    return results


def main():
    sys.path.insert(0, str(ROOT / "demos"))
    importlib.import_module("irksome_form")  # Irksome must be imported before any form is processed.
    (ROOT / "docs" / "gallery").mkdir(exist_ok=True)
    parts = [HEAD]
    for section, demos in SECTIONS.items():
        parts.append(f"## {section}\n")
        for name, (title, equation, check) in demos.items():
            parts.append(f"### {title}\n\n$${equation}$$\n\n![{title}](gallery/{name}.png)\n")
            parts.append(f"[`{name}.py`](../demos/{name}.py). {check(run(name))}\n")
    (ROOT / "docs" / "gallery.md").write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main()
