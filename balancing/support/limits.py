"""The sizes that the library refuses. Each is checked before the memory is taken."""

from balancing.errors import DataError

MAX_TERMS = 50_000
MAX_LEVELS = 10_000
MANY_LEVELS, ROWS_A_LEVEL = 2_000, 4  # with more levels, and fewer rows for each, a factor is nearly an identifier
MAX_FEATURES = 5_000  # of a formula
MAX_PRODUCTS = 1_000_000  # after `degree`. Their names alone then take about 1 GB
MAX_SQUARE = 10_500  # columns of a Gram matrix
MAX_ARMS = 50
MAX_KERNEL_RANK = 5_000
MAX_FORMULA_LENGTH = 50_000
MAX_MATRIX_BYTES = 8 * 10**9

ENCODING, FEWER = "Encoding the covariates", "Use fewer covariates, or group the levels of factors."


def size_of(rows: int, columns: int) -> str:
    """The memory that a float64 matrix takes, in words."""
    size = min(8 * rows * columns, 10**300)
    for unit, name in ((10**12, "TB"), (10**9, "GB")):
        if size >= unit:
            return f"{size / unit:,.1f} {name}"
    return f"{size / 10**6:,.1f} MB"


def check_columns(what: str, rows: int, columns: int, advice: str) -> None:
    """Refuse too many columns, before it is known how many of them will be dense."""
    if columns > MAX_TERMS:
        check_matrix(what, rows, columns, advice, MAX_TERMS)


def check_square(columns: int) -> None:
    """Refuse a Gram matrix of too many columns."""
    if columns > MAX_SQUARE:
        raise DataError(
            f"This needs a system of {columns:,} equations, whose matrix would take {size_of(columns, columns)} of "
            f"memory. The limit is {MAX_SQUARE:,}. Use fewer terms, or a tolerance or a lasso that leaves most of them "
            "free, with the weighted estimator."
        )


def check_matrix(what: str, rows: int, columns: int, advice: str, most: int = MAX_FEATURES) -> None:
    """Refuse a matrix with too many columns or too many bytes."""
    if columns > most or 8 * rows * columns > MAX_MATRIX_BYTES:
        raise DataError(
            f"{what} needs a matrix of {rows:,} rows and {columns:,} columns, which would take "
            f"{size_of(rows, columns)} of memory. The limits are {most:,} columns and "
            f"{MAX_MATRIX_BYTES / 10**9:g} GB. {advice}"
        )
