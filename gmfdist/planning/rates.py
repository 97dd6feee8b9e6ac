"""The measured rates of the cost model, in seconds on one core or in bytes.

They were fitted to ``make bench``, ``make bench-field`` and ``make bench-ranks``. They choose methods, and no
bound rests on them.
"""

from typing import NamedTuple

# Products and vector operations
CALL = 6e-5  # the interpreter's share of a step
STREAM = 0.7e-9  # an entry of a vector operation, or of a dense product
SPARSE = {"petsc": (3.5e-9, 1e-8), "scipy": (4.5e-9, 7e-9)}  # a real or complex entry, with T and with Tᴴ
COMPLEX = 3  # how many times slower a complex product is
FORMED = 2.4  # how many times faster a product with the assembled TᴴT is
TRAFFIC = 6e-9  # an entry of a vector that a rank needs from another, there and back

# Partitioning a mesh, for each entry that a rank works on
LEVELS = 7.5e-8  # breadth-first levels
LEVELS_BYTES = 50
PARTITIONER = 2e-6  # PT-Scotch or ParMETIS
PARTITIONER_BYTES = 280
MOVING_BYTES = 110  # the matrix, before, on its way and after

# Krylov steps
LANCZOS_SWEEPS = 4  # the vector operations in a step of Lanczos or of conjugate gradients
STORING_SWEEPS = 6  # those that it takes to store a basis vector
ARNOLDI_SWEEPS = 15  # those in a rational step, apart from the next ones
ORTHOGONAL_SWEEPS = 3  # those for each basis vector in a rational step, which also makes so many calls
GRADIENTS_CALL = 0.5  # the share of a call in a step of conjugate gradients
STACKED_CALL = 0.2  # the share of a call for each vector of a block that is taken as one vector
RITZ = 3e-7  # all the checks of a polynomial run, over the square of its steps
SMALL_PROBLEM = 2e-8  # the small problems of one rational step, over the square of the steps so far
COMPRESSION = 2e-3  # the small problem of one compression
RITZ_VECTORS = 5e-8  # an entry of the Ritz vectors in a compression
CHEBYSHEV = 0.27  # polynomial steps over κ·log(1/tol), which is about half of Chebyshev's bound
PLANNED_CHECK = 8e-3  # a check of a run whose poles are then planned anew
CHECK = 1.5e-3  # the last check of one function on one vector
FIRST_LOOK = 2e-3  # the interpreter's share of the Lanczos steps that first bound a spectrum
LEAST_RUN = 1.2e-2  # sampling one function, finding its traits, and the checks of the shortest run
SERIES = 1e-3  # finding the Chebyshev series of one function
SERIES_STEP = 0.35  # the share of a Lanczos step that a term of such a series takes
SERIES_BY_PRODUCTS = 2.4  # how many times more it takes for a Gram matrix or a matrix-free A
SERIES_CALL = 0.35  # the share of a call that each vector adds to that step
FITTING = 3e-2  # finding partial fractions for one function
CHECK_SWEEPS = 4  # the vector operations in checking and adding one of their terms
FRACTIONS = 1.0  # a factor on the whole forecast of partial fractions
LEADING = 0.6  # a factor on the forecast of leading eigenpairs, since that of a run on a jump is too hopeful
LEADING_STEPS = 2, 30  # their products, over the size of the basis, and more over the root of their gap
LEADING_SWEEPS = 1.2  # the vector operations for each of those products, over the size of the basis
LEADING_COPIES = 6  # of their vectors and images
SINGULARITIES = 1e-2  # finding the singularities of one function, and the first plan for its poles

# Assembling and analysing M
FORMING_WORK = 2.5e-9  # a multiplication in forming TᴴT
FORMING_ENTRY = 2e-8  # an entry that TᴴT may have
FORMING_STEPS = 40  # the steps that cost about as much as forming a sparse TᴴT
LEAST_ANALYSIS = 3e-3  # any symbolic analysis
ANALYSIS_ROW = 1e-6  # a row of M in an analysis
ANALYSIS_ENTRY = 6e-8  # an entry of M in an analysis
AUGMENTED_ENTRY = {"mumps": 1.5e-6, "own": 3e-7}  # an entry of T in the analysis of the augmented matrix
CORE_PASS = 4e-8  # an entry of T in the search for the core of its graph
CORE_ENTRY = 1e-8  # an entry that the factor of that core may have, in its analysis
BEYOND_CORE = 16  # how many times more entries the whole factor may have than that of the last core
SAMPLED_ANALYSIS = 0.2  # the share of an analysis that one from samples of the graph takes

# Dense methods
DENSE_ENTRY = 4e-9  # an entry of a Cholesky factor
DENSE_FLOP = 2.7e-11  # a flop of a Cholesky factorization or of a dense product
DENSE_SOLVE = 4.5e-10  # a solve, over n²
DENSE_BLOCK = 0.08  # the share of that for each of hundreds of vectors
INDEFINITE = 1.6  # how many times slower LDLᴴ is than Cholesky's factorization
EIGENVECTORS = 2e-10  # an eigendecomposition, over n³
DENSE_BOUND = 8e-9  # the error bound of one quadratic form after it, over n²
SINGULAR_VECTORS = 2e-10  # an SVD with its residuals, over n²(m + 2n)
DENSE_CALLS = 5e-4  # the interpreter's share of either
SENSITIVITY = 6e-4, 5e-9  # the bound of one function for all vectors after either, and more over n²
TRIPLET_COPIES = 7  # the m×n arrays of an SVD with its residuals
SVD_FLOP = 6e-11  # a flop in computing singular values or eigenvalues
SVD_CUBES = 8  # the flops for all singular values of a triangle, over n³
EIGENVALUE_CUBES = 2  # the flops for all eigenvalues, over n³
STORING = 1.0  # the products, over n, that runs on a matrix-free A must take before it is stored
DENSE_COPIES = 2  # the n×n arrays that forming and holding M takes
EIGENVECTOR_COPIES = 6  # those of an eigendecomposition
SVD_COPIES = 16  # those of an SVD


class LibraryRates(NamedTuple):
    """What a sparse factorization and a solve take, for each row, each entry of the factor and each flop."""

    row: float
    entry: float
    flop: float
    solve_row: float
    solve_entry: float
    entry_bytes: int = 18


# Sparse factorizations
LIBRARIES = {
    "cholmod": LibraryRates(1e-6, 5e-8, 1.6e-11, 1e-8, 2.8e-9),
    "superlu": LibraryRates(1.8e-6, 7e-8, 2e-10, 2e-8, 2.6e-9, 28),
    "mumps": LibraryRates(2e-6, 5e-8, 4e-11, 8e-7, 4e-9),
    "dense": LibraryRates(0, 2e-8, 6e-11, 0, 2e-9, 28),
}
PAIRED_LIBRARIES = {  # for a complex pole, from the fill of a real factor
    "superlu": LibraryRates(1.2e-6, 6e-8, 4.5e-10, 4e-8, 5e-9, 48),
    "mumps": LibraryRates(3e-6, 1.5e-7, 5e-10, 8e-7, 1.5e-8, 100),
    "dense": LibraryRates(0, 6e-8, 2.4e-10, 0, 4e-9, 64),
}
OTHER_LIBRARY = LibraryRates(3e-6, 3e-7, 2e-9, 4e-8, 6e-9)
DENSE_TAIL = LibraryRates(0, 6e-8, 6e-11, 0, 1e-9, 20)  # the dense block after SuperLU, with its updates
BEFORE_TAIL = 2.5  # times the usual memory, for the columns before such a block: SuperLU's L is copied out
LEAST_SET_UP = 1e-3  # any factorization
ROW_BYTES = 150  # a row of any factorization
MUMPS_RANKS = 2  # So many ranks are no faster than one. Beyond, the speed is assumed to grow as a root.
BLOCK_SOLVE = 0.55  # the share of a direct solve for each vector of a block
PIVOTED = 8  # how many times slower MUMPS is on the augmented matrix with a tiny diagonal
PIVOTED_BYTES = 4  # how many times more memory it takes
FRONT_FLOP = 1e-10  # its delayed pivots, over the cube of their number

# Algebraic multigrid
MULTIGRID_SOLVE = 6e-8  # an entry of M in a solve
MULTIGRID_BYTES = 50  # an entry of M
MULTIGRID_SET_UP = 3.3  # the set-up, in solves

# The search for a null space
NULL_ITERATIONS = 2  # of inverse iteration
NULL_COPIES = 2  # of its vectors
NULL_FLOP = 4e-11  # orthogonalising k vectors, over k²(m + n)

# These are only announced. No choice rests on them.
PREPARING = 1e-7  # an entry of A, from the rows as they were read to the first step
READING = {"text": 1e-8, "binary": 3e-9}  # a byte of a file
BUILDING = 5e-8  # an entry of a matrix of the gallery
WRITING = {"text": 1e-6, "binary": 2e-8}  # an entry of a result

# Concurrent poles
EXCHANGE = 3e-9  # an entry of a vector, to a worker and back
COPY_ENTRY = 2e-8  # an entry of a matrix, to a worker
WORKER_CALLS = 5  # the calls in a solve on a worker
THREAD_SOLVE = 1.3  # how many times slower a solve is on a thread, since threads take turns at Python's part
