"""The names under which localcov records things. docs/format.md describes those that are stored."""

PREFIX = "localcov_"

# Attributes of a result.
ESTIMATOR = "localcov_estimator"
OPTIONS = "localcov_options"
INPUT = "localcov_input"  # Also in the encoding of a raster or table that was read.
INPUT_OPTIONS = "localcov_input_options"
INPUT_FINGERPRINT = "localcov_input_fingerprint"
LAYERS = "localcov_layers"  # Of a GeoTIFF: what its bands hold.
COLUMNS = "localcov_columns"  # Of a GeoPackage: the attributes of each column.
VERSION = "localcov_version"
NOTE = "localcov_note"
DIM = "localcov_dim"
DESCRIPTION = "localcov_description"

# Attributes of a variable.
CLASSES = "localcov_classes"  # The names and colours of a map of classes.
KIND = "localcov_kind"
TITLE = "localcov_title"
OF = "localcov_of"
VARIABLE = "localcov_variable"  # On a GeoTIFF's band: the variable that it belongs to.
NAMES = "localcov_names"  # On a coordinate: what each label is called, as a JSON object.
INDEX = "localcov_index"  # On a grid mapping: the labels that its transform was made for.
LABEL_SHIFT = "localcov_label_shift"  # On a grid mapping: from x and y to the pixels' centres.

# Attributes of a store.
FORMAT = "localcov_format"
COMPLETE = "localcov_complete"
OVERVIEWS = "localcov_overviews"
RECIPE = "localcov_recipe"
SUMMARY = "localcov_summary"
TILING = "localcov_tiling"
FACTOR = "localcov_factor"

# In the encoding of an array or a result, and never stored.
READ = "localcov_read"  # The options that it was opened with.
FILES = "localcov_files"
SOURCES = "localcov_sources"  # The tables that a result was made from.
LOCATION = "localcov_location"
FINGERPRINT = "localcov_fingerprint"
SAMPLED = "localcov_sampled"  # Digests of some of its values, which a copy shares.
ORIGINAL = "localcov_original"  # The raster that a recipe names in its place, as for a mask.
TOLD = "localcov_told"  # The warnings that have been given about it.
SURVEYED = "localcov_surveyed"  # It has been checked for rounding and undeclared nodata.
STEP = "localcov_step"  # The step to which its values were rounded.
COARSE = "localcov_coarse"  # That rounding's share in the variance of increments.
