"""Sizes beyond which ruinlab refuses at once. All lie well above real use."""

PHASES = 2_000
REGIMES = 1_000
LINES = 1_000
LAYERS = 20
PERIODS = 1_200
NESTING = 16
ALTERNATIVES = 1_000
DOCUMENT_BYTES = 64 * 2**20
TABLE_BYTES = 2**30
AXIS_LENGTH = 10**7
CELLS_IN_MEMORY = 2 * 10**9
CELLS_IN_CUBE = 10**11
