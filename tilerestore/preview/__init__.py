"""One self-contained page that shows a restoration, before the run or after it."""

from tilerestore.preview.finished import report_page
from tilerestore.preview.proposal import write_preview

__all__ = ["report_page", "write_preview"]
