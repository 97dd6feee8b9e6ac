"""Reconstruct a slice from noisy X-ray projections, through a PyLops operator in single precision.

python examples/tomography.py [--size 96] [--angles 60] [--noise 0.01] [--plot tomography.png]
"""

import argparse

import numpy as np
import pylops
import scipy.sparse as sp

import gmfdist


def phantom(size):
    """A skull, two dark chambers and a bright spot."""
    y, x = 2 * (np.mgrid[:size, :size] + 0.5) / size - 1

    def ellipse(left, top, width, height):
        return np.hypot((x - left) / width, (y - top) / height) < 1

    image = 1.0 * ellipse(0, 0, 0.72, 0.92) - 0.6 * ellipse(0, 0, 0.63, 0.83)
    image -= 0.3 * (ellipse(-0.24, -0.1, 0.13, 0.36) + ellipse(0.24, -0.1, 0.11, 0.28))
    return (image + 0.4 * ellipse(0, 0.5, 0.15, 0.12)).astype(np.float32)


def scanner(size, angles):
    """Parallel beams. At each angle, a pixel's shadow is shared by the two detectors nearest to it."""
    y, x = np.mgrid[:size, :size].reshape(2, -1) - (size - 1) / 2
    detectors, views = int(np.sqrt(2) * size) + 2, []
    for angle in np.linspace(0, np.pi, angles, endpoint=False):
        left, part = np.divmod(x * np.cos(angle) + y * np.sin(angle) + (detectors - 1) / 2, 1)
        places = np.append(left, left + 1).astype(int), np.tile(np.arange(size * size), 2)
        views.append(sp.coo_array((np.append(1 - part, part), places), (detectors, size * size)))
    rays = sp.vstack(views, "csr", np.float32)
    operator = pylops.FunctionOperator(
        lambda image: rays @ image.astype(np.float32),
        lambda sinogram: rays.T @ sinogram.astype(np.float32),
        *rays.shape,
        dtype="float32",
    )
    operator.dims, operator.dimsd = (size, size), (angles, detectors)
    return operator


def draw(image, sinogram, solution, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    middle.imshow(sinogram, cmap="gray", aspect="auto")
    middle.set(title="sinogram", xlabel="detector", ylabel="angle")
    for axes, shown, title in ((left, image, "original"), (right, solution.x, f"λ = {solution.lam:.2g}")):
        axes.imshow(shown, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=96, help="pixels a side")
    parser.add_argument("--angles", type=int, default=60)
    parser.add_argument("--noise", type=float, default=0.01, help="of a reading, relative to the mean one")
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()

    A, image = scanner(args.size, args.angles), phantom(args.size)
    clean = A @ image
    deviation = args.noise * clean.mean()
    sinogram = clean + deviation * np.random.default_rng(0).standard_normal(clean.shape)

    # The noise is the norm of all of it. Single precision rules out the default tolerance of 1e-8.
    solution = gmfdist.regularize(
        A, sinogram, noise=deviation * np.sqrt(sinogram.size), tol=1e-2, progress=True
    )

    print(solution)
    print(f"the error of the image is {np.linalg.norm(solution.x - image) / np.linalg.norm(image):.3f}")
    if args.plot:
        draw(image, sinogram, solution, args.plot)
