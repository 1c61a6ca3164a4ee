"""From files and individual records to a frame of rows."""

from glmmort._rows.hmd import read_hmd
from glmmort._rows.regroup import aggregate, convert_exposure
from glmmort._rows.tables import read_table
from glmmort._rows.tabulation import tabulate
from glmmort._rows.wonder import read_wonder

__all__ = ["aggregate", "convert_exposure", "read_hmd", "read_table", "read_wonder", "tabulate"]
