"""Nipype graphs and the study batch. The ``init_*_wf`` factories are public."""
