"""The report. A `study` computes, sections turn that into `blocks`, and two writers set them."""

from hcvopt.documents.report.write import report

__all__ = ["report"]
