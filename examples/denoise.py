"""Denoise a frame of a video by singular value thresholding.

python examples/denoise.py [--size 64] [--frames 1000] [--noise 3] [--plot denoise.png]

Each column of A is a frame of a vibrating membrane. Without its noise, A has low rank. Thresholding drops the
singular values that noise explains, and column j of the thresholded matrix is f◇(A) eⱼ.
"""

import argparse

import numpy as np

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=64, help="pixels a side")
parser.add_argument("--frames", type=int, default=1000)
parser.add_argument("--noise", type=float, default=3, help="relative to the video without it")
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()
m, n, rng = args.size**2, args.frames, np.random.default_rng(0)

x = np.pi * (np.arange(args.size) + 0.5) / args.size
modes = [(1, 2), (3, 1), (2, 4), (5, 3), (4, 6), (7, 2)]
shapes = np.column_stack([np.outer(np.sin(i * x), np.sin(j * x)).ravel() for i, j in modes])
clean = shapes @ np.array([np.cos(0.1 * np.hypot(i, j) * np.arange(n)) for i, j in modes])
level = args.noise * clean.std()
A = clean + level * rng.standard_normal((m, n))

# The singular values of the noise alone reach up to `edge`. A hard threshold does best a little above that.
edge = level * (np.sqrt(m) + np.sqrt(n))
frame = n // 2
result = gmfdist.apply(A, [f"soft({edge})", f"hard({1.1 * edge})"], np.eye(1, n, frame)[0])
images = {"original": clean[:, frame], "noisy": A[:, frame], "soft": result.y[:, 0], "hard": result.y[:, 1]}
errors = {
    name: np.linalg.norm(y - clean[:, frame]) / np.linalg.norm(clean[:, frame]) for name, y in images.items()
}

# At this size, a dense eigendecomposition of AᵀA gives the answer too.
squares, V = np.linalg.eigh(A.T @ A)
sigma = np.sqrt(np.abs(squares))
kept = np.column_stack([1 - edge / np.maximum(sigma, edge), sigma > 1.1 * edge])
exact = A @ (V @ (kept * V[frame][:, None]))
difference = np.linalg.norm(result.y - exact, axis=0) / np.linalg.norm(exact, axis=0)

print(result)
print(
    "the error falls from {noisy:.3f} to {soft:.3f} with soft, and to {hard:.3f} with hard".format(**errors)
)
print(f"difference from a dense method {difference.max():.1e}")

if args.plot:
    from matplotlib.figure import Figure

    figure, top = Figure(figsize=(9, 2.6), layout="constrained"), 1.2 * abs(images["original"]).max()
    for axes, (name, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(image.reshape(args.size, -1), cmap="RdBu_r", vmin=-top, vmax=top, interpolation="nearest")
        axes.set(title=name + f", error {errors[name]:.0%}" * (name != "original"), xticks=[], yticks=[])
    figure.savefig(args.plot, dpi=80)
