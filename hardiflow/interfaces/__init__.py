"""One thin Nipype interface per method: load, call, save. Public."""
