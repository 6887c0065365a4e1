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
# What a compressed table may unpack to.
MAX_UNPACKED_BYTES = 2**30
MAX_EXPERIMENT_AGENTS = 100_000
# Entries of a world's feature table, which every agent holds: 2 GiB of doubles.
MAX_TABLE_ENTRIES = 2**28
# Of a schema: fields; categories of one field; numbers and categories in all; non-linear features.
MAX_FIELDS = 1024
MAX_CATEGORIES = 256
MAX_LINEAR = 512
MAX_SIZE = 512
MAX_FIELDS_IN_FORMAT_1 = 256
MAX_VECTOR_LENGTH = 4096
MAX_REVISIONS = 200
MAX_SCHEMA_BYTES = 2**20
# Actions with a model of their own; and those on offer at once, if attributes describe them.
MAX_NAMED_ACTIONS = 1000
MAX_ITEMS = 10_000
# Rows in one call of choose_many, times the actions if attributes describe them.
MAX_BATCH = 1_000_000
# The exact totals of all of a model's blocks, which must fit in a message.
MAX_MODEL_BYTES = 17 * 2**20
# The slots of one list.
MAX_SLOTS = 100
# Seconds since 1970 reach this in the year 3554. A larger number is in another unit.
LATEST_TIME = 5e10
