"""Drawing a scan's part of the report."""

from typing import Any

from nipype.interfaces.base import File, traits

from hardiflow.interfaces._base import MethodInputSpec, MethodInterface, MethodOutputSpec
from hardiflow.io.files import write_text
from hardiflow.reports.html import template_fingerprint

__all__ = ["ScanReport"]


class _InputSpec(MethodInputSpec):
    records = traits.List(traits.Dict, mandatory=True, desc="every record of the scan")
    scan = traits.Str(mandatory=True, hash_files=False, desc="the scan's name")


class _OutputSpec(MethodOutputSpec):
    section_file = File(desc="the figures, as an HTML fragment that needs no other file")


class ScanReport(MethodInterface):
    """Draw the figures of whichever steps ran, from their records and published files."""

    input_spec = _InputSpec
    output_spec = _OutputSpec
    method = "report"
    title = "Report"

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        self.inputs.code_version += template_fingerprint()

    def _compute(self) -> None:
        from hardiflow.reports.scan import render_scan

        section, problems = render_scan(
            self.inputs.scan, self.inputs.records, threads=self.inputs.num_threads
        )
        write_text(self._output("section_file", "section.html"), section)
        self._record.warnings += problems
