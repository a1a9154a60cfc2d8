from .li import LITable, read_li_table
from .trace import Trace, read_trace

__all__ = ["LITable", "Trace", "read_li_table", "read_trace"]
