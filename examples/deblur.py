"""Deblur a noisy image, with λ chosen from the noise level.

python examples/deblur.py [--size 64] [--noise 0.01] [--rule gcv] [--plot deblur.png]
"""

import argparse

import numpy as np
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator

import gmfdist


def scene(size):
    """A disc, a ring, bars and a soft spot on black."""
    y, x = (np.mgrid[:size, :size] + 0.5) / size
    image = 0.9 * (np.hypot(x - 0.28, y - 0.28) < 0.16)
    image += 0.7 * (np.abs(np.hypot(x - 0.72, y - 0.3) - 0.14) < 0.035)
    image += 1.0 * ((np.abs(x - 0.33) < 0.22) & (np.abs(y - 0.74) < 0.14) & (x * 11 % 1 < 0.5))
    return image + 0.8 * np.exp(-((x - 0.76) ** 2 + (y - 0.74) ** 2) / 0.01)


def blur_along_an_axis(size, width=1.5):
    offsets = np.arange(size)
    return toeplitz((offsets < 8 * width) * np.exp(-0.5 * (offsets / width) ** 2)) / (
        width * np.sqrt(2 * np.pi)
    )


def problem(size, level, seed):
    """The blur A, the true image, the data d, and the 2-norm of the noise in d."""
    B, image = blur_along_an_axis(size), scene(size).ravel()

    def blur(x):
        return B @ x.reshape(size, size) @ B.T

    A = LinearOperator((size * size, size * size), matvec=blur, rmatvec=blur, dtype=float)  # symmetric
    noise = np.random.default_rng(seed).standard_normal(size * size)
    noise *= level * np.linalg.norm(A @ image) / np.linalg.norm(noise)
    return A, image, A @ image + noise, np.linalg.norm(noise)


def draw(images, size, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image.reshape(size, size), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=64, help="pixels a side")
    parser.add_argument("--noise", type=float, default=0.01, help="relative to the blurred image")
    parser.add_argument("--rule", choices=("gcv", "lcurve"), help="choose λ without the noise level")
    parser.add_argument("--plot", metavar="FILE")
    args = parser.parse_args()

    A, image, d, noise = problem(args.size, args.noise, seed=0)
    solution = gmfdist.regularize(A, d, rule=args.rule, noise=None if args.rule else noise)

    before, after = (np.linalg.norm(x - image) / np.linalg.norm(image) for x in (d, solution.x))
    print(f"λ = {solution.lam:.3g}: the error falls from {before:.3f} to {after:.3f}")
    if args.plot:
        images = {"original": image, f"blurred, {args.noise:.1%} noise": d}
        draw({**images, f"restored, λ = {solution.lam:.2g}": solution.x}, args.size, args.plot)
