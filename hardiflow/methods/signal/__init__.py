"""Models of the diffusion signal, and their calibration to a scan."""
