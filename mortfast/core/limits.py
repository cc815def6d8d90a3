"""Limits that keep a wrong file from exhausting memory. All lie far above real use."""

LINE_BYTES = 256 * 1024
COLUMNS = 16_384
STATES = 256
REGIONS = 1_000_000
GROUPS = 5_000_000
EFFECTS = 1_000  # The levels of all of a fit's covariates.
TABLE_ROWS = 50_000_000  # In memory at once, so after any selecting and summing.
SPREADSHEET_BYTES = 512 * 1024**2  # Unpacked. A workbook cannot be read in parts.
SPREADSHEET_ROWS = 1_048_575
