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
KELLER_SEGEL = "∂t ρ = ∇·(∇ρ + ρ∇W∗ρ), W = log|z|/2π"
RODS = "∂t ρ = ∇·(∇ρ + ρ∇W∗ρ), W = α sin² of the angle"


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
            "∂t ρ = ∇·(∇ρ + ρ∇(V + W∗ρ)), V = |x|²/2, W = |z|²/2",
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
        "aggregation_3d": ("A self-gravitating cloud", "∂t ρ = ∇·(∇ρ + ρ∇W∗ρ), W = −χ/4π|z|", guarantees),
        "cell_sorting": (
            "Cells sort themselves by adhesion",
            "∂t ρᵢ = ∇·(∇ρᵢ/10 + ρᵢ∇(3(ρ₁ + ρ₂)²/2 + Σⱼ Wᵢⱼ∗ρⱼ))",
            lambda r: (
                f"The sticky cells' mean squared radius is {r['ratio of spreads']:.2f} of the others'. " + guarantees(r)
            ),
        ),
        "parabolic_keller_segel": (
            "An attractant that you solve yourself",
            "∂t ρ = ∇·(∇ρ − 6ρ∇c), ∂t c = Δc − c + ρ",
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
            "∂t ρ = Δρ²",
            lambda r: f"The relative l1 error against Barenblatt's solution is {r['error']:.1e}.",
        ),
        "kinetic_fokker_planck": (
            "A particle with inertia",
            "∂t f + v ∂x f − x ∂v f = ∂v(v f + ∂v f)",
            lambda r: f"The l1 error against the exact Gaussian is {r['error']:.1e}.",
        ),
        "stokes_transport": (
            "A solute in Stokes flow",
            "∂t ρ = ∇·(D∇ρ − uρ), with an absorbing obstacle",
            lambda r: (
                f"{r['entering']:.4f} enters, of a flow rate of 1. The budget closes to {abs(r['imbalance']):.0e}."
            ),
        ),
        "cell_uptake": (
            "A spherical cell behind a membrane",
            "∂t ρ = ∇·(D∇ρ) − kρ, with the flux P(ρ⁻ − ρ⁺) through the membrane",
            lambda r: f"The steady uptake is {r['uptake over theory']:.5f} times that of three resistances in series.",
        ),
    },
    "Free energies": {
        "spinodal": (
            "A blend separates",
            "∂t c = ∇·(c(1 − c)∇μ), μ = log(c/(1 − c)) + 3(1 − 2c) − 0.02 Δc",
            lambda r: (
                f"The phases differ by {r['contrast over theory']:.3f} times as much as in theory. " + guarantees(r)
            ),
        ),
        "dewetting": (
            "A film dewets",
            "∂t h = ∇·(h³∇(1/h³ − 0.064/h⁶ − Δh))",
            lambda r: f"A small wave grows at {r['rate over theory']:.3f} times the exact rate. " + guarantees(r),
        ),
        "hard_discs": (
            "Hard discs layer at a wall",
            "∂t ρ = ∇·(∇ρ + ρ∇δF/δρ), with F from fundamental measure theory",
            lambda r: f"The density at a wall is {r['contact over pressure']:.3f} times the pressure. " + guarantees(r),
        ),
    },
    "Ions": {
        "poisson_nernst_planck": (
            "Two ions pass a charged obstacle",
            "∂t c± = ∇·(∇c± ± c±∇φ), −εΔφ = c₊ − c₋",
            lambda r: (
                f"The current is {r['current in']:.4f}, and differs by {abs(r['imbalance']):.0e} between the ends."
            ),
        ),
        "cyclic_voltammogram": (
            "A cyclic voltammogram",
            "∂t c = ∂x² c for O and R, with the rate k(O exp(−E/2) − R exp(E/2)) at x = 0",
            lambda r: f"The reversible peak is {r['peak current']:.4f}; Randles and Ševčík give 0.4463.",
        ),
    },
    "Surfaces, regions and numbers": {
        "cell_polarity": (
            "A cell polarises",
            "∂t v = Δv inside, ∂t m = δ Δm + v (k + m²/(1 + m²)) − m on the membrane",
            lambda r: (
                f"The mass drifts by {r['mass drift']:.0e}. The cap peaks at {r['peak']:.3f}, "
                f"where the upper plateau of a pinned wave is {r['plateau']:.3f}."
            ),
        ),
        "mos_capacitor": (
            "A MOS capacitor",
            "−∇·(ε∇φ) = p − n − N in the silicon, and 0 in the oxide",
            lambda r: f"The capacitance differs from the exact curve by at most {100 * r['error']:.2f}%.",
        ),
        "constant_current": (
            "An electrode under a given current",
            "∂t c = ∂x² c for O and R, with E such that k(O exp(−E/2) − R exp(E/2)) = 1 at x = 0",
            lambda r: f"Up to 0.9 of Sand's time, the potential is within {r['error']:.0e} of the exact one.",
        ),
    },
    "Inside Firedrake": {
        "irksome_form": (
            "The form under Irksome",
            "∂t ρ = ∇·(∇ρ + ρ∇V), V = 2 sin²(10t) cos πx cos πy",
            lambda r: f"The order in time is {r['order']:.2f}; Radau IIA has 3.",
        ),
        "inverse_potential": (
            "A well recovered with the adjoint",
            "∂t ρ = ∇·(∇ρ + ρ∇V), V = k((x − a)² + (y − 1/2)²)",
            lambda r: f"It finds k = {r['stiffness']:.3f} and a = {r['position']:.3f}; the true values are 6 and 0.7.",
        ),
        "inverse_kernel": (
            "A kernel recovered from noisy snapshots",
            "∂t ρ = ∇·(∇ρ + ρ∇W∗ρ), W = −k exp(−|z|²/2w²)",
            lambda r: f"With 2% of noise it finds k = {r['strength']:.2f} and w = {r['width']:.3f}, for 5 and 0.15.",
        ),
        "steering": (
            "A blob steered into a ring",
            "∂t ρ = ∇·(∇ρ + ρ∇V(x, t))",
            lambda r: (
                f"The l1 distance from the target falls from {r['distance left alone']:.2f} to {r['distance']:.3f}."
            ),
        ),
    },
    "The paper's examples": {
        "accuracy_1d": ("Example 1: accuracy in 1D", "∂t ρ = ∂x(∂x ρ + ρ ∂x(V + W∗ρ)) + F, V = W = cos x", tables),
        "fokker_planck": (
            "Example 2: the limiter",
            "∂t ρ = ∂x(∂x ρ + xρ)",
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
        "accuracy_2d": ("Example 4: accuracy in 2D", "∂t ρ = ∇·(∇ρ + ρ∇V) + F, V = sin x sin y", tables),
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
            parts.append(f"### {title}\n\n    {equation}\n\n![{title}](gallery/{name}.png)\n")
            parts.append(f"[`{name}.py`](../demos/{name}.py). {check(run(name))}\n")
    (ROOT / "docs" / "gallery.md").write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main()
