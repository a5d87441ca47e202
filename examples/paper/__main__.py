"""Regenerate the tables and figures of Cools et al. Run as `python examples/paper`."""

import argparse
import functools
from pathlib import Path

import experiments
import numpy as np
import spectra
from matplotlib.figure import Figure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figures")
parser.add_argument("--quick", action="store_true", help="tiny sizes, to try the script")
arguments = parser.parse_args()
arguments.output.mkdir(parents=True, exist_ok=True)
run = functools.cache(functools.partial(experiments.run, size=24 if arguments.quick else 160))
LABELS = {
    "SIRT-TIKHONOV": "SIRT",
    "BICGSTAB": "BiCGStab",
    "WMG-BICGSTAB": "WMG-BiCGStab",
    "WMG": "Pruned cycle, CG",
}


def panels(rows, columns, height=3.0):
    figure = Figure(figsize=(12, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns).ravel()


def save(figure, name):
    figure.savefig(arguments.output / f"paper-{name}.png", dpi=75)


def table(*rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    print("", lines[0], "|---" * len(rows[0]) + "|", *lines[1:], "", sep="\n")


def spectral_analysis():
    size = 12 if arguments.quick else 40
    analysis, joseph = spectra.Analysis(size), spectra.Analysis(size, "linear")
    values, modes = analysis.sirt_modes()
    numbers = [number for number in spectra.PUBLISHED_SIRT if number <= len(values)]
    table(
        ("SIRT eigenvalue", *numbers),
        ("Published", *(f"{spectra.PUBLISHED_SIRT[n]:.2f}" for n in numbers)),
        ("Here", *(f"{values[n - 1]:.2f}" for n in numbers)),
    )
    figure, axes = panels(1, 8, 1.8)
    for panel, number in zip(axes, numbers, strict=False):
        panel.imshow(modes[number - 1], cmap="RdBu")
        panel.set(title=f"mode {number}", xticks=[], yticks=[])
    save(figure, "modes")

    others = ("WMG, classical", "WTG, hybrid", "WTG, additive", "WMG, pruned")
    found = {name: analysis.spectrum(name) for name in (*spectra.PUBLISHED, *others)}
    rows = []
    for name, spectrum in found.items():
        published = f"{spectra.PUBLISHED[name]:.3g}" if name in spectra.PUBLISHED else ""
        rows.append(
            (name, published, *(f"{s[-1] / s[0]:.4g}" for s in (spectrum, joseph.spectrum(name))))
        )
    table(("Condition number", "Published", "Here, `line`", "Here, `linear`"), *rows)

    figure, axes = panels(2, 3)
    axes[0].plot(values, ".", markersize=3)
    axes[0].set_title("SIRT's iteration matrix")
    for panel, title, matrix in zip(
        axes[1:], ("Fine", "Coarse"), (analysis.normal, analysis.coarse), strict=False
    ):
        panel.semilogy(np.linalg.eigvalsh(matrix)[::-1], ".", markersize=3)
        panel.set_title(f"{title} operator")
    for panel, name in zip(axes[3:], spectra.PUBLISHED, strict=True):
        panel.semilogy(found[name][::-1], ".", markersize=3)
        panel.set(title=f"{name}: condition {found[name][-1] / found[name][0]:.3g}", xlabel="index")
    save(figure, "spectra")


def reconstructions():
    figure, axes = panels(3, 4, 3.2)
    for row, (title, (noise, methods)) in zip(
        axes.reshape(3, 4), experiments.TABLES.items(), strict=True
    ):
        rows = []
        for panel in row:
            panel.set_axis_off()
        for panel, (kind, strength, count, published) in zip(
            row[-len(methods) :], methods, strict=True
        ):
            done = run(kind, strength, count, noise)
            errors = (
                f"{published:.4f}" if published else "",
                f"{done.errors[-1]:.4f}",
                f"{done.peak_error:.3f}",
            )
            rows.append((LABELS[kind], strength, count, *errors, f"{done.seconds:.1f} s"))
            panel.imshow(done.image, cmap="gray", vmin=0, vmax=0.6)
            panel.set_title(f"{title[:7]}: {LABELS[kind]}")
        table(
            (title, "Lambda", "Iterations", "Published error", "Error", "Peak error", "Time"), *rows
        )
    save(figure, "images")


def histories():
    figure, (residuals, plain, regularised) = panels(1, 3, 3.8)
    noiseless, _, noisy = (methods for _, methods in experiments.TABLES.values())
    for (kind, _, count, _), (_, strength, _, _) in zip(noiseless, noisy, strict=True):
        residuals.loglog(
            np.arange(1, count + 1), run(kind, 0, count, 0).residuals, label=LABELS[kind]
        )
        count = 4000 if kind == "SIRT-TIKHONOV" and not arguments.quick else count
        for panel, each in ((plain, 0), (regularised, strength)):
            panel.semilogx(np.arange(1, count + 1), run(kind, each, count, 0.01).errors)
    residuals.set(title="Residual, no noise", xlabel="iteration")
    residuals.legend()
    plain.set(title="Error, 1% noise, lambda 0", xlabel="iteration", ylim=(0, 0.8))
    regularised.set(title="Error, 1% noise, regularised", xlabel="iteration", ylim=(0, 0.8))
    save(figure, "histories")


spectral_analysis()
reconstructions()
histories()
