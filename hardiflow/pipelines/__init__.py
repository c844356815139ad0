"""Nipype graphs. Only the ``init_*_wf`` factories are public."""
