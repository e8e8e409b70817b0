"""The constants that the NumPy and the compiled kernels share."""

# A Taylor series of this many terms is exact in double precision when the norm of generator * step is this small.
SMALL_STEP = 0.25
TAYLOR_TERMS = 13
# Doubling stops when this little gets down through the layer (or far less gets up). Zero drift halves it per step.
NEGLIGIBLE = 1e-17
MOST_DOUBLINGS = 220
# A row is rescaled to sum to 1 only while its entries are too small to cancel.
TRUSTED_ROW_MASS = 4.0
# The nodes of a profile's panel. With |s| times a cell's width up to WIDEST, so many terms of a transform's Taylor
# series are exact about 0, and about the cell's middle.
POINTS, WIDEST, HEAD_TERMS, CELL_TERMS = 16, 4.0, 31, 21
# Fewer models or matrices than this never wait for the compiler, and larger matrices belong on BLAS.
FEWEST_COMPILED_MODELS = 32
LEAST_COMPILED_WORK = 1024
MOST_COMPILED_PHASES = 48
# A kernel for one number of phases needs this many times the work, and gains little for long rows.
MARGIN_IF_SIZED, MOST_SIZED_PHASES = 4, 12
# The transform of a general claim law, and a model on a mesh of levels, count as this many matrices.
# The draws of a single question come in batches of fewer laws than make up the least work.
WORK_OF_A_LAW, WORK_OF_A_MESH = 6, 128
# A question with a step of this many seconds has many more like it, which together outlast the compiler. So has one
# whose short steps add up to that many of those.
LONG_STEP, STEPS_AS_LONG = 0.1, 4
# A kernel does such a step about so many times faster.
GAIN = 4
# Without the compiler, smaller matrices than this are faster in plain array arithmetic.
FEWEST_BLAS_PHASES = 12
# A transform's integral is cut where the exponential has fallen by this many factors of e.
FADED = 33.0
# Newton's method converges quadratically, so after a step this small only rounding is left. A step keeps at least the
# next share of a real part. With an excess as slight as the last, a plain step is as good as one in logarithms.
LAST_STEP, LEAST_KEPT, SLIGHT = 2e-8, 1e-6, 1e-6
# The error of a sum is this many times the root mean square of its rounding.
ROUNDING_MARGIN = 3.0
