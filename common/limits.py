"""Fixed limits, set well above real use. docs/operations.md lists them."""

MAX_DIM = 2048
MAX_ACTIONS = 1_000_000
MAX_SCENARIOS = 100_000
MAX_NAME_LENGTH = 128
# Exact totals at MAX_DIM take 16.02 MiB.
MAX_MESSAGE_BYTES = 20 * 2**20
# Squares of inputs, summed over any feasible count, stay below MAX_TOTAL; products of totals and
# inverse penalties stay finite.
MAX_VALUE = 1e30
MAX_TOTAL = 1e80
MAX_COUNT = 2**48
MAX_EXPERIMENT_AGENTS = 100_000
# Entries of a world's feature table, which every agent holds: 2 GiB of doubles.
MAX_TABLE_ENTRIES = 2**28
